"""QFAMES on its authors' toy case, through circuits, and on the QMEGS paper's close pair.

python qfames.py [toy] [crowded] [circuits] [pair]. The molecule needs PySCF.
"""

import sys
from pathlib import Path

import numpy as np
import pennylane as qml
from common import report

import qmegs_pl as qm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from cells import crowded_peak


def covers(peak, energy):
    return peak.interval[0] <= energy <= peak.interval[1]


def toy(runs=200):
    states = np.array([[1, 1, 1], [1, -1, 1], [1, 1, -1]]) / np.sqrt(3)
    source = qm.CrossHadamardTest(np.diag([0, 0, 0.1]), states, evolution=qm.Exact())
    right, over, hits = 0, 0, []
    for seed in range(runs):
        estimator = qm.QFAMES(depth=40, n_samples=2000, gap=0.1, random_state=seed)
        fitted = estimator.fit(source, progress=False)
        right += fitted.multiplicities_.tolist() == [2, 1]
        upper = fitted.eigenvalues_ > 0.05
        over += fitted.multiplicities_[~upper].sum() > 2 or fitted.multiplicities_[upper].sum() > 1
        hits += [covers(peak, 0.1 * k) for peak, k in zip(fitted.peaks_, upper, strict=True)]
    report("multiplicities right", f"{right} of {runs}", "95%", right >= 0.95 * runs)
    report("a rank overstated", f"{over} of {runs}", "5%", over <= 0.05 * runs)
    report(
        "intervals that cover", f"{np.mean(hits):.1%}", "92% to 98%", 0.92 <= np.mean(hits) <= 0.98
    )


def crowded(runs=100):
    """More levels in a peak than there are states, at the shots that see them as two."""
    for n_levels in (3, 4):
        for spread, shots in ((0.025, 10), (0.01, 100), (0.004, 3000)):
            cells = [crowded_peak(n_levels, spread, shots, seed) for seed in range(runs)]
            n_peaks, flagged, misses = np.sum(cells, axis=0)
            detail = f"{misses / n_peaks:.1%} miss unflagged, {flagged / n_peaks:.0%} are flagged"
            met = misses <= 0.08 * n_peaks and flagged <= 0.3 * n_peaks
            report(f"{n_levels} levels in {spread}, {shots} shots", detail, "8%, 30%", met)


def beryllium_hydride():
    """Its lowest Π level, from one electron moved into each of the two empty π orbitals."""
    from pyscf import fci, gto, mcscf, scf

    field = scf.RHF(gto.M(atom="Be 0 0 0; H 0 0 1.33; H 0 0 -1.33", symmetry=True, verbose=0)).run()
    molecule = qm.MolecularHamiltonian.from_pyscf(mcscf.CASCI(field, 6, 4))
    levels = fci.direct_spin1.kernel(molecule.one_body, molecule.two_body, 6, (3, 1), nroots=2)[0]
    return molecule, ["111010000000", "111000100000"], levels + molecule.constant


def circuits(runs=20):
    chain = qm.models.ising(8, 0.3)
    ring = sum(p(k) @ p((k + 1) % 4) for k in range(4) for p in (qml.X, qml.Y, qml.Z))
    cases = {
        "the Ising doublet": (chain, ["0" * 8, "1" * 8], np.linalg.eigvalsh(qml.matrix(chain))[:2]),
        "a triplet of the Heisenberg ring": (ring, ["0001", "0101", "0111"], [-4.0] * 3),
        "BeH2's Π pair": beryllium_hydride(),
    }
    for name, (hamiltonian, states, levels) in cases.items():
        source, right, bills = qm.CrossHadamardTest(hamiltonian, states), 0, []
        for seed in range(runs):
            fitted = qm.QFAMES(precision=1e-3, random_state=seed).fit(source, progress=False)
            peak = min(fitted.peaks_, key=lambda peak: abs(peak.eigenvalue - levels[0]))
            right += peak.multiplicity == len(levels) and all(covers(peak, e) for e in levels)
            bills.append([fitted.bill_.n_shots, fitted.bill_.two_qubit_total])
        shots, gates = np.median(bills, axis=0)
        detail = f"{right} of {runs} right and covered, in {shots:.2g} shots and {gates:.1e} gates"
        report(name, detail, "90%", right >= 0.9 * runs)


def pair(runs=40):
    """The paper's 20 levels in (-1, 1), whose lowest two are 1e-3 apart and have weights of 0.4."""

    def resolved(seed, n_states, depth, shots):
        rng = np.random.default_rng([seed, 17])
        levels = np.sort(rng.uniform(-1, 1, 20))
        levels[1] = levels[0] + 1e-3
        tails = rng.normal(size=(2, 18))
        tails *= 0.2**0.5 / np.linalg.norm(tails, axis=1)[:, None]
        states = np.hstack([0.4**0.5 * np.array([[1, 1], [1, -1]]), tails])[:n_states]
        source = qm.CrossHadamardTest(np.diag(levels), states, evolution=qm.Exact())
        estimator = qm.QFAMES(2, depth=depth, shots=shots, random_state=seed)
        low, high = estimator.fit(source, progress=False).peaks_
        near = np.abs(estimator.eigenvalues_ - levels[:2]).max() < 2.5e-4
        apart = high.eigenvalue - low.eigenvalue > low.errors["shots"] + high.errors["shots"]
        return near and apart and not low.flags + high.flags

    def share(*settings):
        return np.mean([resolved(seed, *settings) for seed in range(runs)])

    needed = next(depth for depth in 1600 * 2 ** (np.arange(9) / 2) if share(1, depth, 1) >= 0.9)
    shots = next(n for n in 2 ** np.arange(12) if share(2, needed / 10, n) >= 0.9)
    print(f"        one state needs a depth of {needed:.0f}, with 1,000 shots")
    print(
        f"        with as many shots as the two, at a tenth: {share(1, needed / 10, 3 * shots):.0%}"
    )
    print(f"        two states resolve it at a tenth of that, with {3000 * shots:,} shots")


if __name__ == "__main__":
    for section in sys.argv[1:] or ("toy", "crowded", "circuits", "pair"):
        globals()[section]()
