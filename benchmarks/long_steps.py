"""Whether intervals hold at the longest Trotter steps, on ten molecules and lattices.

    python long_steps.py [runs] [name ...]

Each run asks for the heaviest level, with a true gap. That gives the narrowest intervals, and so
leaves an error of the extrapolation to a step of 0 the least room to hide.
"""

import sys

import numpy as np
import pennylane as qml
from common import chain, molecule, report

import qmegs_pl as qm
from qmegs_pl.simulation.base import compile_problem
from qmegs_pl.sources.formulas import cheapest

PRECISION = 1.6e-3
# A level of less weight cannot move an interval, and does not count against the gap.
NO_WEIGHT = 1e-10


def water(stretch):
    y, z = stretch * 0.7572, stretch * -0.5865
    return molecule(f"O 0 0 0; H 0 {y} {z}; H 0 {-y} {z}")


def hubbard(n, repulsion):
    hops = -np.eye(n, k=1)
    sites = repulsion * np.einsum("ip,iq,ir,is", *[np.eye(n)] * 4)
    return qm.MolecularHamiltonian(hops + hops.T, sites, 0, n)


def xxz(n, anisotropy):
    words = [pauli(i) @ pauli(i + 1) for i in range(n - 1) for pauli in (qml.X, qml.Y, qml.Z)]
    return qml.dot([1.0, 1.0, anisotropy] * (n - 1), words)


SYSTEMS = {
    "H4 at 1.0 Å": lambda: (chain(4, 1.0), "hf"),
    "H4 at 2.0 Å": lambda: (chain(4, 2.0), "hf"),
    "H6 at 1.6 Å": lambda: (chain(6, 1.6), "hf"),
    "LiH at 1.6 Å": lambda: (molecule("Li 0 0 0; H 0 0 1.6"), "hf"),
    "LiH at 3.0 Å": lambda: (molecule("Li 0 0 0; H 0 0 3.0"), "hf"),
    "BeH2": lambda: (molecule("Be 0 0 0; H 0 0 1.33; H 0 0 -1.33"), "hf"),
    "H2O": lambda: (water(1), "hf"),
    "H2O at twice its bonds": lambda: (water(2), "hf"),
    "4 Hubbard sites at U = 8": lambda: (hubbard(4, 8), "10011001"),
    "8 XXZ sites at Δ = 2": lambda: (xxz(8, 2.0), "01010101"),
}


def levels_of(source):
    problem = source._problem
    kernels, (state,) = compile_problem(problem.paulis, problem.preparations)
    energies, vectors = np.linalg.eigh(kernels.act(np.eye(kernels.size)))
    held = np.abs(state @ vectors) ** 2 > NO_WEIGHT
    return energies[held] + problem.paulis.constant


def cell(name, runs):
    source = qm.HadamardTest(*SYSTEMS[name](), evolution=qm.Trotter())
    levels = levels_of(source)
    first = qm.QMEGS(1, precision=10 * PRECISION, shots=None, random_state=0).fit(
        source, progress=False
    )
    nearest = levels[np.abs(levels - first.eigenvalues_[0]).argmin()]
    distances = np.abs(levels - nearest)
    gap = 0.9 * distances[distances > 1e-7].min()
    fits = [
        qm.QMEGS(1, precision=PRECISION, gap=gap, random_state=seed).fit(source, progress=False)
        for seed in range(runs)
    ]
    peaks = [each.peaks_[0] for each in fits]
    hits = sum(
        ((low <= levels) & (levels <= high)).any() for low, high in (p.interval for p in peaks)
    )
    stepping = cheapest(source._problem, PRECISION / 10, PRECISION, (np.inf, np.inf))
    n_flagged = sum(bool(peak.flags) for peak in peaks)
    detail = (
        f"{hits} of {runs} cover, {n_flagged} flagged; gap {gap:.2g}, {stepping}, "
        f"{stepping.step / source._problem.outlook.step_limit(False):.2f} of a whole step's limit"
    )
    report(name, detail, "92%", hits >= 0.92 * runs)


if __name__ == "__main__":
    for each in sys.argv[2:] or SYSTEMS:
        cell(each, int(sys.argv[1]) if sys.argv[1:] else 100)
