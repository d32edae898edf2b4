"""What a file or a calculation tells of a molecule's orbitals and state, beside the integrals."""

from dataclasses import dataclass

import numpy as np

from .._checks import Array


@dataclass(frozen=True, eq=False)
class Symmetry:
    """A state's irrep in an Abelian point group, numbered so that a product is an exclusive or.

    Attributes:
        orbitals: Each orbital's irrep.
        name: How the user asked for it.
        others_below: If it is only a subgroup's, the energy below which a level may have another
            irrep of the whole group, as a Δ level shares that of a Σ one.
    """

    orbitals: Array
    irrep: int
    name: str
    others_below: float = -np.inf

    def irreps_of(self, occupations: Array) -> Array:
        """The irrep of each determinant, whose occupations have a row for each spin."""
        return np.bitwise_xor.reduce(occupations * self.orbitals, axis=(-2, -1))


@dataclass(frozen=True, eq=False)
class Partition:
    """Where a molecule's orbitals lie among all those of a calculation, and which are filled."""

    n_orbitals: int
    core: Array
    active: Array

    def cut(self, matrix: Array) -> tuple[Array, float]:
        """A one-electron matrix in the active orbitals, and the core's share of its value."""
        return matrix[np.ix_(self.active, self.active)], 2 * matrix[self.core, self.core].sum()


@dataclass(frozen=True, eq=False)
class Details:
    """Each is None where nothing tells it.

    Attributes:
        occupations: The mean field's determinant, as a row for each spin.
        listed: The same, from a FCIDUMP's OCC and CLOSED. It comes first.
        spin: The total spin S that is asked for.
        dipole: For x, y and z, the matrix over the molecule's orbitals, and the constant.
    """

    occupations: Array | None = None
    listed: Array | None = None
    symmetry: Symmetry | None = None
    spin: float | None = None
    partition: Partition | None = None
    dipole: tuple[tuple[Array, float], ...] | None = None
