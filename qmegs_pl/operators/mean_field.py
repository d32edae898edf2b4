"""An unrestricted mean field from a molecule's integrals alone, and its natural orbitals."""

from typing import NamedTuple

import numpy as np

from .._checks import Array
from .molecule import MolecularHamiltonian

_RANDOM_STARTS = 8
_MOST_ROUNDS = 120
# The share of the new density that each round takes. All of it can oscillate for ever.
_MIXING = 0.5
_CONVERGED = 1e-4
# Natural orbitals whose occupations differ by less than this are told apart by their energies.
_SAME_OCCUPATION = 1e-2


class MeanField(NamedTuple):
    """A determinant whose orbitals differ between the spins.

    Attributes:
        occupations: The nearest determinant in the molecule's own orbitals.
        orbitals: Its natural orbitals as columns, the fullest first.
    """

    energy: float
    occupations: Array
    orbitals: Array


def unrestricted(molecule: MolecularHamiltonian, occupations: Array) -> MeanField:
    """The lowest mean field from a determinant, and from a few seeded random starts."""
    h = molecule.one_body
    g = molecule.two_body
    n = len(h)
    coulomb = g.reshape(n * n, -1)
    exchange = g.transpose(0, 3, 2, 1).reshape(n * n, -1)
    filled = np.arange(n) < np.array(molecule.electrons)[:, None]

    def fock(densities: Array) -> Array:
        flat = densities.reshape(-1, 2, n * n)
        direct = flat.sum(axis=1) @ coulomb
        return h + (
            direct[:, None] - (flat.reshape(-1, n * n) @ exchange).reshape(flat.shape)
        ).reshape(densities.shape)

    def filling(fock_matrices: Array) -> Array:
        orbitals = np.linalg.eigh(fock_matrices)[1] * filled[:, None]
        return orbitals @ orbitals.swapaxes(-1, -2)

    # A slight, opposite tilt of the two spins lets the field grow the pattern that it prefers.
    noise = np.random.default_rng(0).normal(size=(_RANDOM_STARTS, 1, n, n))
    tilts = (noise + noise.swapaxes(-1, -2)) * np.array([1, -1])[:, None, None]
    even = filled.mean(axis=1)[:, None, None] * np.eye(n)
    sizes = np.geomspace(1e-3, 0.1, _RANDOM_STARTS)[:, None, None, None]
    densities = np.array([*(even + sizes * tilts), occupations[:, None] * np.eye(n)])
    for _ in range(_MOST_ROUNDS):
        pure = filling(fock(densities))
        if np.abs(pure - densities).max() < _CONVERGED:
            break
        densities += _MIXING * (pure - densities)
    fields = fock(pure)
    energies = molecule.constant + ((h + fields) * pure).sum(axis=(1, 2, 3)) / 2
    best = energies.argmin()
    field = fields[best].mean(axis=0)
    by_energy = _SAME_OCCUPATION * field / (np.ptp(np.linalg.eigvalsh(field)) or 1)
    orbitals = np.linalg.eigh(by_energy - pure[best].sum(axis=0))[1]
    ranks = np.argsort(-np.einsum("spp->sp", pure[best]), kind="stable").argsort()
    return MeanField(float(energies[best]), np.take_along_axis(filled, ranks, axis=1), orbitals)


def in_orbitals(molecule: MolecularHamiltonian, core: Array, active: Array) -> MolecularHamiltonian:
    """The molecule in some rotated orbitals, with others kept filled. Both are columns."""
    h = molecule.one_body
    g = molecule.two_body
    density = core @ core.T
    field = 2 * np.einsum("pqrs,rs->pq", g, density) - np.einsum("psrq,rs->pq", g, density)
    constant = molecule.constant + np.sum((2 * h + field) * density)
    for _ in range(4):
        g = np.tensordot(g, active, (0, 0))
    up, down = (count - core.shape[1] for count in molecule.electrons)
    return MolecularHamiltonian(active.T @ (h + field) @ active, g, constant, (up, down))
