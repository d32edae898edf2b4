"""H2 and LiH from their Hartree-Fock states, against their full-CI energies.

The Hamiltonians are built with qml.qchem, or read from h2.txt and lih.txt in a folder given as the
first argument.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pennylane as qml
from common import report, timed

import qmegs_pl as qm

RUNS = 40
MOLECULES = {
    "h2": (["H", "H"], 0.7414, "1100", -1.13727017),
    "lih": (["Li", "H"], 1.45, "111100000000", -7.88098231),
}

for name, (atoms, length, state, exact) in MOLECULES.items():
    if len(sys.argv) > 1:
        hamiltonian = qm.read_hamiltonian(Path(sys.argv[1]) / f"{name}.txt")
    else:
        molecule = qml.qchem.Molecule(atoms, np.array([[0, 0, 0], [0, 0, length]]), unit="angstrom")
        hamiltonian = qml.qchem.molecular_hamiltonian(molecule)[0]
    for evolution, limit in ((qm.Trotter(), 60), (qm.Exact(), 10)):

        def job(seed, hamiltonian=hamiltonian, state=state, evolution=evolution):
            source = qm.HadamardTest(hamiltonian, state, evolution=evolution)
            return qm.QMEGS(1, precision=1e-3, random_state=seed).fit(source).peaks_[0]

        seconds, peaks = zip(*(timed(partial(job, seed)) for seed in range(RUNS)), strict=True)
        error = max(abs(peak.eigenvalue - exact) for peak in peaks)
        hits = sum(peak.interval[0] < exact < peak.interval[1] for peak in peaks)
        detail = f"largest error {error:.1e}, {hits} of {RUNS} cover, slowest {max(seconds):.1f} s"
        met = error < 1.6e-3 and hits >= 0.9 * RUNS and max(seconds) < limit
        report(f"{name} with {evolution}", detail, f"1.6e-3, 90%, {limit} s", met)
