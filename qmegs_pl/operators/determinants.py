"""Slater determinants as bit masks: their electrons, their spin, and those of least energy.

Orbital p has the wires 2p and 2p + 1, and wire 0 is the highest bit. *Occupations* have a row for
each spin, and a column for each orbital.
"""

from itertools import combinations, product

import numpy as np

from .._checks import Array
from .molecule import MolecularHamiltonian
from .paulis import PauliSum

_DOWN = np.uint64(0x5555555555555555)
_ONE = np.uint64(1)


def masks_of(occupations: Array) -> Array:
    bits = occupations.swapaxes(-1, -2).reshape(*occupations.shape[:-2], -1)
    return bits.astype(np.uint64) @ _places(bits.shape[-1])


def bits_of(state: int | Array, n_orbitals: int) -> str:
    return format(int(state), f"0{2 * n_orbitals}b")


def has_symmetry(molecule: MolecularHamiltonian, states: Array) -> Array:
    """Whether each determinant has the symmetry that is asked for, if any is."""
    if (symmetry := molecule._details.symmetry) is None:
        return np.ones(states.size, bool)
    return symmetry.irreps_of(occupations_of(states, len(molecule.one_body))) == symmetry.irrep


def occupations_of(states: Array, n_orbitals: int) -> Array:
    bits = states[:, None] & _places(2 * n_orbitals) > 0
    return bits.reshape(-1, n_orbitals, 2).swapaxes(1, 2)


def electrons_of(states: Array) -> Array:
    """Each state's numbers of electrons with spin up and down."""
    return np.bitwise_count([states & ~_DOWN, states & _DOWN]).T.astype(int)


def spin_squared(states: Array, amplitudes: Array) -> float:
    """⟨S²⟩ = ‖S₊ψ‖² + ⟨M(M + 1)⟩. An orbital's two wires are adjacent, so S₊ has no sign."""
    only_down = states & _DOWN & ~(states >> _ONE)
    rows, bits = np.nonzero(only_down[:, None] & _places(64))
    _, index = np.unique(states[rows] ^ 3 * _places(64)[bits], return_inverse=True)
    raised = np.zeros(index.size, complex)
    np.add.at(raised, index, amplitudes[rows])
    projections = electrons_of(states) @ [0.5, -0.5]
    own = np.abs(amplitudes) ** 2 @ (projections * (projections + 1))
    return float(np.linalg.norm(raised) ** 2 + own)


def spin_operator(n_orbitals: int, factor: float) -> PauliSum:
    """factor·S², as Σ S_p·S_q over the orbitals."""
    # 4·S_p on an orbital's two wires is (XX + YY, XY - YX, IZ - ZI): an (x, z, sign) for each term.
    axes = ((3, 0, 1), (3, 3, 1)), ((3, 1, 1), (3, 2, -1)), ((0, 1, 1), (0, 2, -1))
    # On one orbital it is 3(1 - ZZ)/8.
    terms = {(0, 3 << 2 * p): -3 / 8 for p in range(n_orbitals)}
    for (p, q), axis in product(combinations(range(0, 2 * n_orbitals, 2), 2), axes):
        for (x, z, sign), (other_x, other_z, other_sign) in product(axis, axis):
            terms[x << p | other_x << q, z << p | other_z << q] = sign * other_sign / 8
    values = factor * np.array([*terms.values()])
    return PauliSum(2 * n_orbitals, tuple(terms), values, factor * 3 / 8 * n_orbitals)


def lowest_determinants(molecule: MolecularHamiltonian, starts: Array, count: int) -> Array:
    """The determinants of least energy that moving one electron at a time leads to, ascending."""
    states = np.unique(starts)
    for _ in range(2 * len(molecule.one_body)):
        last = states
        states = lowest_neighbours(molecule, states)[:count]
        if np.array_equal(states, last):
            break
    return states


def lowest_neighbours(molecule: MolecularHamiltonian, states: Array) -> Array:
    """Some determinants and all their single excitations, in ascending order of energy."""
    n = len(molecule.one_body)
    spins = np.tile(np.eye(2), (n, n))
    coulomb, exchange = (
        np.kron(np.einsum(indices, molecule.two_body), np.ones((2, 2)))
        for indices in ("ppqq->pq", "pqqp->pq")
    )
    repulsion = coulomb - exchange * spins
    own = np.repeat(np.diag(molecule.one_body), 2)
    places = _places(2 * n)
    filled = states[:, None] & places > 0
    levels = own + filled @ repulsion
    energies = (filled * (own + levels)).sum(axis=1) / 2
    rows, holes, particles = np.nonzero(filled[:, :, None] & ~filled[:, None] & (spins > 0))
    changes = levels[rows, particles] - levels[rows, holes] - repulsion[holes, particles]
    moved = states[rows] ^ places[holes] ^ places[particles]
    every, first = np.unique(np.append(states, moved), return_index=True)
    energies = np.append(energies, energies[rows] + changes)[first]
    # Rounding must not reorder determinants that symmetry makes equal.
    unit = 1e-9 * (np.abs(energies).max() or 1)
    return every[np.argsort(np.round(energies / unit), kind="stable")]


def overlaps(state: Array, orbitals: Array, states: Array) -> Array:
    """One determinant's overlap with each of some others, which are in rotated orbitals.

    The signs are those of interleaved spins, up to a common one.
    """
    n = len(orbitals)
    rotation = np.kron(orbitals, np.eye(2))[state & _places(2 * n) > 0]
    filled = np.nonzero(states[:, None] & _places(2 * n))[1].reshape(len(states), -1)
    return np.linalg.det(rotation[:, filled].swapaxes(0, 1))


def _places(n_wires: int) -> Array:
    return _ONE << np.arange(n_wires - 1, -1, -1, dtype=np.uint64)
