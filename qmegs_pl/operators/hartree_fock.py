"""Which of a molecule's orbitals its Hartree-Fock determinant fills.

Molpro and Psi4 sort orbitals by symmetry, so the filled ones need not come first. Nor need the
determinant be the one of least energy: in a stretched bond, one of broken symmetry can lie lower.
A determinant is held as occupations, with a row for each spin.
"""

from itertools import combinations

import numpy as np

from .._checks import Array
from .molecule import MolecularHamiltonian

# Every filling of this many orbitals about the Fermi level is weighed: at most 250,000.
_WINDOW = 14
# So many of the lowest are then tested for self-consistency.
_TESTED = 500
# The orbital gradient, in hartree, that a converged mean field leaves at most.
_CONVERGED = 1e-4


def hartree_fock(molecule: MolecularHamiltonian, *, listed: bool = True) -> Array:
    """The determinant's occupations.

    Args:
        listed: Whether a FCIDUMP's OCC and CLOSED count. Checkpoints up to version 3 ignore them.
    """
    details = molecule._details
    for filled in (details.listed if listed else None, details.occupations):
        if filled is not None and (filled.sum(axis=1) == molecule.electrons).all():
            return filled
    return _self_consistent(molecule) > 0


def filled_in_order(energies: Array, electrons: tuple[int, int]) -> Array:
    return energies.argsort(kind="stable").argsort() < np.array(electrons)[:, None]


def _self_consistent(molecule: MolecularHamiltonian) -> Array:
    """The leading determinant if it solves the mean-field equations, or else the lowest that does.

    If none does, as in natural orbitals, it is the first that fills its own lowest levels.
    """
    leading = filled_in_order(np.arange(len(molecule.one_body)), molecule.electrons)
    filled = np.array([leading, *_lowest(molecule)], float)
    solved, aufbau = _tested(molecule, filled)
    return filled[next(iter([*np.flatnonzero(solved), *np.flatnonzero(aufbau), 1]))]


def is_mean_field(molecule: MolecularHamiltonian, filled: Array) -> bool:
    """Whether a determinant solves the mean-field equations."""
    return bool(_tested(molecule, filled[None] * 1.0)[0][0])


def _tested(molecule: MolecularHamiltonian, filled: Array) -> tuple[Array, Array]:
    """Whether each determinant solves those equations, and whether it fills its lowest levels."""
    h = molecule.one_body
    g = molecule.two_body
    fock = h + np.einsum("ktr,pqrr->kpq", filled, g)[:, None]
    fock = fock - np.einsum("ksr,prrq->kspq", filled, g)
    gradient = ((filled[..., None] - filled[..., None, :]) * fock).sum(axis=1)
    levels = np.einsum("kspp->ksp", fock)
    highest = levels.max(axis=2, where=filled > 0, initial=-np.inf)
    aufbau = (highest <= levels.min(axis=2, where=filled == 0, initial=np.inf)).all(axis=1)
    solved = aufbau & (np.abs(gradient).max(axis=(1, 2)) < _CONVERGED)
    return solved, aufbau


def _lowest(molecule: MolecularHamiltonian) -> Array:
    """The determinants of least energy, in ascending order."""
    h = np.diag(molecule.one_body)
    g = molecule.two_body
    coulomb = np.einsum("ppqq->pq", g)
    exchange = np.einsum("pqqp->pq", g)
    # Orbitals are ranked by their energy among electrons that are spread evenly.
    order = np.argsort(h + (coulomb - exchange / 2).mean(axis=1) * sum(molecule.electrons))
    first = np.clip(sum(molecule.electrons) // 2 - _WINDOW // 2, 0, max(h.size - _WINDOW, 0))
    window = order[first : first + _WINDOW]
    base = filled_in_order(order.argsort(), molecule.electrons)
    more = int(np.argmax(molecule.electrons))
    counts = base[:, window].sum(axis=1)
    fillings = [
        (either, both)
        for either in combinations(window, counts[more])
        for both in combinations(either, counts[1 - more])
    ]
    filled = np.tile(base, (len(fillings), 1, 1))
    rows = np.arange(len(fillings))[:, None]
    filled[:, :, window] = False
    for spin, orbitals in zip((more, 1 - more), zip(*fillings, strict=True), strict=True):
        filled[rows, spin, np.array(orbitals, int)] = True
    total = filled.sum(axis=1)
    energies = total @ h + (total @ coulomb * total).sum(axis=1) / 2
    energies -= (filled @ exchange * filled).sum(axis=(1, 2)) / 2
    return filled[np.argsort(energies, kind="stable")[:_TESTED]]
