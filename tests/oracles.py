"""Plain, slow references that share no code with the package."""

from functools import cache

import numpy as np
import pennylane as qml
import scipy.linalg


def ising(n=8, g=4.0):
    bonds = [qml.Z(i) @ qml.Z((i + 1) % n) for i in range(n)]
    return qml.dot([-1.0] * n + [-g] * n, bonds + [qml.X(i) for i in range(n)])


@cache
def h2(angstrom=0.7414):
    geometry = np.array([[0.0, 0.0, 0.0], [0.0, 0.0, angstrom]])
    molecule = qml.qchem.Molecule(["H", "H"], geometry, unit="angstrom")
    return qml.qchem.molecular_hamiltonian(molecule)[0]


def mixed(constant=-75.0):
    """Three qubits with several non-commuting layers, and a complex matrix."""
    words = ["XYI", "ZIZ", "IXI", "YZX", "IIZ", "ZZI", "YXI"]
    ops = [qml.pauli.string_to_pauli_word(word) for word in words]
    return qml.dot([0.5, -0.3, 0.4, 0.2, 0.7, -0.25, 0.15, constant], [*ops, qml.I(0)])


def dense(hamiltonian, n=None):
    return qml.matrix(hamiltonian, wire_order=range(n or max(hamiltonian.wires) + 1))


def random_state(size, seed=0):
    vector = np.random.default_rng(seed).normal(size=2 * size).view(complex)
    return vector / np.linalg.norm(vector)


def basis(bits):
    return np.eye(2 ** len(bits))[int(bits, 2)]


def overlap(matrix, state, times):
    return np.array([np.vdot(state, scipy.linalg.expm(-1j * matrix * t) @ state) for t in times])


@cache
def _ising_levels():
    levels = np.linalg.eigvalsh(dense(ising()))
    return levels * np.pi / 4 / np.abs(levels).max()


def paper_case(seed):
    """The paper's Ising levels, shifted at random, with weights 0.4, 0.4 and a random tail."""
    rng = np.random.default_rng([seed, 2024])
    tail = rng.normal(size=254) ** 2
    return _ising_levels() + rng.uniform(-0.05, 0.05), np.r_[0.4, 0.4, 0.2 * tail / tail.sum()]


def algorithm_2(times, values, n_peaks, depth, alpha=5.0, q=0.05, wrap=False):
    grid = -np.pi + np.arange(int(2 * np.pi * depth / q) + 1) * q / depth
    heights = np.abs(np.exp(1j * np.outer(grid, times)) @ values)
    found = []
    for _ in range(n_peaks):
        found.append(grid[heights.argmax()])
        apart = np.abs(grid - found[-1])
        apart = np.minimum(apart, 2 * np.pi - apart) if wrap else apart
        heights[apart < alpha / depth - 1e-11] = -1
    return np.sort(found)


def covers(peak, energy):
    return peak.interval[0] <= energy <= peak.interval[1]
