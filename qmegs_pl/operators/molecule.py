"""A molecule's integrals, and their qubit form."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .from_pyscf import active_space
from .orbitals import Details
from .paulis import MAX_ORBITALS, MAX_TERMS, PauliSum

# Relative asymmetry of integrals that single precision, or printing to seven digits, can explain.
_SYMMETRIC = 1e-6
# Integrals that vanish by symmetry come out of a converged mean field at up to this share of the
# largest two-electron one. Kept, they would cost gates and hide the symmetry.
_NOISE = 1e-10
# What rounding leaves of sums that cancel, as a share of the largest two-electron integral.
_ROUNDING = 1e-15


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


def jordan_wigner(molecule: MolecularHamiltonian) -> PauliSum:
    """The qubit form, as constant + Σ k_pq·T_pq + ½ Σ (pq|rs)·T_pq·T_rs over p ≥ q and r ≥ s.

    T_pq sums a†_p·a_q and its adjoint over both spins, which makes four Pauli strings.
    """
    n, scale = len(molecule.one_body), np.abs(molecule.two_body).max()
    scale = scale or np.abs(molecule.one_body).max()
    h, g = (a * (np.abs(a) > _NOISE * scale) for a in (molecule.one_body, molecule.two_body))
    p, q = (np.repeat(index, 4) for index in np.tril_indices(n))
    spin, second = np.resize([0, 0, 1, 1], p.size), np.resize([False, True], p.size)
    low, high = (np.uint64(1) << (2 * n - 1 - 2 * k - spin).astype(np.uint64) for k in (p, q))
    # Off the diagonal they are XZ…ZX / 2 and YZ…ZY / 2. On it, I / 2 and -Z / 2.
    x = low ^ high
    z = ((high - low) & ~low) | (low | high) * second
    share = np.where((p == q) & second, -0.5, 0.5)
    linear = (h - np.einsum("prrq->pq", g) / 2)[p, q] * share
    pairs = g[p, q][:, p, q]
    a, b = np.nonzero(pairs)
    xs, zs = x[a] ^ x[b], z[a] ^ z[b]
    ys = np.bitwise_count(x & z).astype(int)
    turns = ys[a] + ys[b] - np.bitwise_count(xs & zs) + 2 * np.bitwise_count(z[a] & x[b])
    # The imaginary products of strings that anticommute cancel between the two orders.
    quadratic = pairs[a, b] * share[a] * share[b] / 2 * np.array([1, 0, -1, 0])[turns % 4]
    xs, zs, values = np.append(x, xs), np.append(z, zs), np.append(linear, quadratic)
    order = np.lexsort((zs, xs))
    xs, zs = xs[order], zs[order]
    starts = np.flatnonzero(np.append(True, (xs[1:] != xs[:-1]) | (zs[1:] != zs[:-1])))
    sums = np.add.reduceat(values[order], starts)
    kept = 1 + np.flatnonzero(np.abs(sums[1:]) > _ROUNDING * scale)
    if kept.size > MAX_TERMS:
        raise ValueError(
            f"The molecule has {kept.size:,} Pauli terms, past the limit of {MAX_TERMS:,}. "
            "Choose a smaller active space."
        )
    words = tuple(zip(xs[starts[kept]].tolist(), zs[starts[kept]].tolist(), strict=True))
    return PauliSum(2 * n, words, sums[kept], molecule.constant + float(sums[0]))


def _one_body(given: ArrayLike) -> Array:
    h = _real("one_body", given)
    if h.ndim != 2 or h.shape[0] != h.shape[1] or not 0 < len(h) <= MAX_ORBITALS:
        raise ValueError(
            f"one_body must be one square matrix for both spins, within the limit of "
            f"{MAX_ORBITALS} orbitals, but has shape {h.shape}."
        )
    return _symmetrised(h, [(1, 0)], "one_body must be symmetric.")


def _two_body(given: ArrayLike, n: int) -> Array:
    g, n_pairs = _real("two_body", given), n * (n + 1) // 2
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
