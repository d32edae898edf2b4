"""Dry runs of large molecules, and their sampled gate counts against the compiled circuits.

python bills.py [sampled | dry | forecasts]
"""

import resource
import sys
import time

import numpy as np
from common import WATER, chain, molecule, report

import qmegs_pl as qm
from qmegs_pl.circuits import sampled as sampling
from qmegs_pl.circuits.trotter import TrotterPropagator

PRECISION, RUNS = 1.6e-3, 9


def bent_chain(n):
    """It has no symmetry, so none of its integrals vanishes."""
    atoms = [("H", (0.3 * np.sin(k * k), 0.3 * np.cos(3 * k), k)) for k in range(n)]
    return molecule(atoms, "6-31g")


def sampled():
    for name, make in {
        "H14": lambda: chain(14, 1.0),
        "H2 in aug-cc-pVDZ": lambda: molecule("H 0 0 0; H 0 0 0.74", "aug-cc-pvdz"),
        "a bent H6 in 6-31G": lambda: bent_chain(6),
        "LiH in cc-pVDZ": lambda: molecule("Li 0 0 0; H 0 0 1.6", "cc-pvdz"),
    }.items():
        source = qm.HadamardTest(make(), "hf", evolution=qm.Trotter(2, 0.1))
        propagator = source._experiment(None).tapes.propagator
        estimate = propagator.gate_counts(20.1, ())[1]
        ratio = estimate / TrotterPropagator.gate_counts(propagator, 20.1, ())[1]
        detail = f"{source._problem.paulis.n_terms:,} terms, {ratio:.3f} of the exact count"
        report(name, detail, "25%", abs(ratio - 1) < 0.25)
    # No whole circuit can be had at 64 orbitals, but a far longer sample can.
    paulis = qm.HadamardTest(bent_chain(32))._problem.paulis
    usual = sampling._gates_of_a_pass.__wrapped__(paulis, True)[1][:, 1].sum()
    sampling._LENGTH *= 10
    ratio = usual / sampling._gates_of_a_pass.__wrapped__(paulis, True)[1][:, 1].sum()
    report("64 orbitals", f"{ratio:.3f} of ten times the sample's", "25%", abs(ratio - 1) < 0.25)


def dry():
    for name, make in {
        "H14": lambda: chain(14, 1.0),
        "H2O in cc-pVDZ": lambda: molecule(WATER, "cc-pvdz"),
        "a bent H16 in 6-31G": lambda: bent_chain(16),
        "a bent H32 in 6-31G": lambda: bent_chain(32),
    }.items():
        hamiltonian, start = make(), time.process_time()
        source = qm.HadamardTest(hamiltonian)
        bill = qm.QMEGS(precision=PRECISION, random_state=0).dry_run(source)
        seconds = time.process_time() - start
        gib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        detail = f"{source._problem.paulis.n_terms:,} terms, {seconds:.0f} s, {gib:.1f} GiB: {bill}"
        report(name, detail, "120 s, 4 GiB", seconds < 120 and gib < 4)


def forecasts():
    for name, make in {
        "H4 at 1.8 Å": lambda: chain(4, 1.8),
        "H6 at 1.0 Å": lambda: chain(6, 1.0),
        "LiH at 3.0 Å": lambda: molecule("Li 0 0 0; H 0 0 3.0"),
        "H2 in aug-cc-pVDZ": lambda: molecule("H 0 0 0; H 0 0 0.74", "aug-cc-pvdz"),
    }.items():
        source = qm.HadamardTest(make())
        estimators = [qm.QMEGS(precision=PRECISION, random_state=seed) for seed in range(RUNS)]
        spent = [each.fit(source, progress=False).bill_.two_qubit_total for each in estimators]
        ratio = estimators[0].dry_run(source).two_qubit_total / np.median(spent)
        report(name, f"{ratio:.2f} of the median run", "a factor of 2", 0.5 < ratio < 2)


if __name__ == "__main__":
    for section in sys.argv[1:] or ["sampled", "dry", "forecasts"]:
        {"sampled": sampled, "dry": dry, "forecasts": forecasts}[section]()
