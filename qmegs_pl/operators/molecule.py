"""A molecule's integrals, and their qubit form."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .from_pyscf import active_space
from .molecular_sum import MolecularSum
from .orbitals import Details
from .paulis import MAX_ORBITALS, PauliSum

# Relative asymmetry of integrals that single precision, or printing to seven digits, can explain.
_SYMMETRIC = 1e-6


class MolecularHamiltonian:
    """H = constant + Σ h_pq·a†_pσ·a_qσ + ½ Σ (pq|rs)·a†_pσ·a†_rτ·a_sτ·a_qσ.

    The orbitals are real, and the same for both spins. On qubits, orbital p is on wires 2p (spin
    up) and 2p + 1 (spin down), by the Jordan-Wigner mapping.

    Args:
        one_body: The matrix h.
        two_body: (pq|rs) in chemists' order, with four indices or packed as PySCF packs it.
        constant: The nuclear repulsion, plus the energy of any frozen core.
        electrons: The numbers with spin up and down, or their total for the lowest spin.

    The arguments are kept as attributes, with ``two_body`` unpacked and ``electrons`` a pair.
    """

    _details = Details()

    def __init__(
        self,
        one_body: ArrayLike,
        two_body: ArrayLike,
        constant: float,
        electrons: int | tuple[int, int],
    ) -> None:
        self.one_body = _one_body(one_body)
        self.two_body = _two_body(two_body, len(self.one_body))
        self.constant = _checks.real("constant", constant)
        self.electrons = _electrons(electrons, len(self.one_body))

    @classmethod
    def from_pyscf(cls, solver: Any) -> MolecularHamiltonian:
        """The molecule in the orbitals of a PySCF calculation.

        Args:
            solver: A restricted mean field that has run, such as RHF or ROHF. Or a CASCI, CASSCF
                or CISD, for its active orbitals, with the core's energy in the constant. A field or
                a solvent that is set on it is kept, and so is its ``wfnsym``.
        """
        space = active_space(solver)
        molecule = cls(*space.integrals(), space.electrons)
        space.check_energy(molecule.one_body, molecule.two_body, molecule.constant)
        molecule._details = space.details()
        return molecule

    def with_electrons(self, electrons: int | tuple[int, int]) -> MolecularHamiltonian:
        """An ion or another spin state of the molecule, in the same orbitals.

        Args:
            electrons: The numbers with spin up and down, or their total for the lowest spin. They
                do not count a frozen core.
        """
        other = copy.copy(self)
        other.electrons = _electrons(electrons, len(self.one_body))
        other._details = Details(partition=self._details.partition, dipole=self._details.dipole)
        return other

    @property
    def dipole(self) -> tuple[MolecularHamiltonian, ...]:
        """The observables for x, y and z in atomic units, with the frozen core and the nuclei.

        An ion's dipole is about the origin of the coordinates.
        """
        if self._details.dipole is None:
            raise AttributeError(
                "Only from_pyscf gives a molecule its dipole. Pass observe the dipole's matrix "
                "over the orbitals instead."
            )
        return tuple(one_electron(self, *each) for each in self._details.dipole)

    def __repr__(self) -> str:
        return (
            f"MolecularHamiltonian({len(self.one_body)} orbitals, electrons={self.electrons}, "
            f"constant={self.constant:.10g})"
        )


def at_wanted_spin(molecule: MolecularHamiltonian) -> MolecularHamiltonian:
    """The molecule with as many electrons turned up as its spin needs, if one is asked for.

    A multiplet's members share their energy, and no lower spin has that member.
    """
    spin = molecule._details.spin
    if spin is None or 2 * spin <= np.ptp(molecule.electrons):
        return molecule
    up = round(sum(molecule.electrons) / 2 + spin)
    other = molecule.with_electrons((up, sum(molecule.electrons) - up))
    other._details = molecule._details
    return other


def one_electron(
    molecule: MolecularHamiltonian, matrix: ArrayLike, constant: float = 0.0
) -> MolecularHamiltonian:
    """The operator constant + Σ matrix_pq·a†_pσ·a_qσ on a molecule's orbitals."""
    return MolecularHamiltonian(matrix, 0 * molecule.two_body, constant, molecule.electrons)


def with_added(
    molecule: MolecularHamiltonian, other: MolecularHamiltonian, factor: float
) -> MolecularHamiltonian:
    """molecule + factor·other, with the first one's electrons."""
    return MolecularHamiltonian(
        molecule.one_body + factor * other.one_body,
        molecule.two_body + factor * other.two_body,
        molecule.constant + factor * other.constant,
        molecule.electrons,
    )


def pauli_sum(molecule: MolecularHamiltonian) -> MolecularSum:
    """The qubit form, whose terms need never be listed."""
    return MolecularSum(molecule.one_body, molecule.two_body, molecule.constant)


def jordan_wigner(molecule: MolecularHamiltonian) -> PauliSum:
    """The qubit form, term by term."""
    return pauli_sum(molecule).listed


def _one_body(given: ArrayLike) -> Array:
    h = _real("one_body", given)
    if h.ndim != 2 or h.shape[0] != h.shape[1] or not 0 < len(h) <= MAX_ORBITALS:
        raise ValueError(
            f"one_body must be one square matrix for both spins, within the limit of "
            f"{MAX_ORBITALS} orbitals, but has shape {h.shape}."
        )
    return _symmetrised(h, [(1, 0)], "one_body must be symmetric.")


def _two_body(given: ArrayLike, n: int) -> Array:
    g = _real("two_body", given)
    n_pairs = n * (n + 1) // 2
    if g.shape == (n_pairs * (n_pairs + 1) // 2,):
        g = g[_packed(n_pairs)]
    if g.shape == (n_pairs, n_pairs):
        g = g[_packed(n)][:, :, _packed(n)]
    if g.shape not in ((n,) * 4, (n * n,) * 2):
        raise ValueError(f"two_body must have shape {(n,) * 4}, but has shape {g.shape}.")
    return _symmetrised(
        g.reshape((n,) * 4),
        [(1, 0, 2, 3), (0, 1, 3, 2), (2, 3, 0, 1)],
        "two_body lacks the symmetry (pq|rs) = (qp|rs) = (rs|pq) of chemists' order. For "
        "physicists' ⟨pq|rs⟩, pass two_body.transpose(0, 2, 1, 3). For the order of PennyLane and "
        "OpenFermion, pass two_body.transpose(0, 3, 1, 2).",
    )


def _real(name: str, given: ArrayLike) -> Array:
    values = _checks.finite_array(name, given, complex)
    if values.imag.any():
        raise ValueError(f"{name} must be real. For complex orbitals, pass a fermionic operator.")
    return values.real


def _packed(n: int) -> Array:
    """Each entry's place in the lower triangle of a symmetric matrix."""
    low, high = np.sort(np.indices((n, n)), axis=0)
    return high * (high + 1) // 2 + low


def _symmetrised(values: Array, swaps: list[tuple[int, ...]], complaint: str) -> Array:
    for axes in swaps:
        if np.abs(values - values.transpose(axes)).max() > _SYMMETRIC * np.abs(values).max():
            raise ValueError(complaint)
        values = (values + values.transpose(axes)) / 2
    return values


def _electrons(given: int | tuple[int, int], n: int) -> tuple[int, int]:
    counts = _checks.vector("electrons", given)
    if counts.size == 1:
        counts = np.array([counts[0] - counts[0] // 2, counts[0] // 2])
    if counts.size != 2 or not np.isin(counts, range(n + 1)).all():
        raise ValueError(
            f"electrons must be a total, or the numbers with spin up and down, that {n} orbitals "
            f"can hold, but got {given!r}."
        )
    return int(counts[0]), int(counts[1])
