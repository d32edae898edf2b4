"""The orbitals and integrals of PySCF's mean fields, active spaces and CISD solvers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _optional
from .._checks import Array
from .paulis import MAX_ORBITALS


@dataclass(frozen=True, eq=False)
class ActiveSpace:
    """The orbitals that a calculation correlates, and the core that it keeps filled.

    Attributes:
        orbitals: The coefficients of all the orbitals, as columns.
        core: The indices of the frozen, filled ones.
        active: The indices of the correlated ones.
        occupations: The mean field's determinant in those, as a row for each spin, if it has one.
    """

    mean_field: Any
    orbitals: Array
    core: Array
    active: Array
    electrons: tuple[int, int]
    occupations: Array | None = None

    def integrals(self) -> tuple[Array, Array, float]:
        """The active orbitals' one- and two-electron integrals, and the energy of the rest."""
        if self.active.size > MAX_ORBITALS:
            raise ValueError(
                f"The calculation has {self.active.size} orbitals, past the limit of "
                f"{MAX_ORBITALS}. Choose an active space with pyscf.mcscf.CASCI."
            )
        mcscf = _optional.require("pyscf.mcscf", "A PySCF calculation")
        casci = mcscf.CASCI(self.mean_field, self.active.size, self.electrons, self.core.size)
        orbitals = self.orbitals[:, np.append(self.core, self.active)]
        one_body, constant = casci.get_h1eff(orbitals)
        return one_body, casci.get_h2eff(self.orbitals[:, self.active]), float(constant)


def active_space(solver: Any) -> ActiveSpace:
    _optional.require("pyscf", "A PySCF calculation")
    if not hasattr(solver, "mo_coeff") or hasattr(solver.mol, "lattice_vectors"):
        raise TypeError(
            "Expected a molecule's mean field, CASCI, CASSCF or CISD from PySCF, such as "
            f"pyscf.scf.RHF(mol).run(), but got {type(solver).__name__}."
        )
    if solver.mo_coeff is None:
        raise ValueError("The PySCF calculation has no orbitals yet. Call its run() first.")
    mean_field, orbitals = getattr(solver, "_scf", solver), np.asarray(solver.mo_coeff)
    # The CISD of an ROHF mean field holds the same orbitals once for each spin.
    if orbitals.ndim == 3 and np.array_equal(*orbitals):
        orbitals = orbitals[0]
    if orbitals.ndim != 2 or np.iscomplexobj(orbitals) or mean_field.istype("GHF"):
        raise ValueError(
            f"The orbitals of {type(solver).__name__} are unrestricted or complex. Use RHF, or "
            "ROHF for an open shell: over all orbitals, the energies are the same."
        )
    every = np.arange(orbitals.shape[1])
    if hasattr(solver, "ncas"):
        core, active = every[: solver.ncore], every[solver.ncore :][: solver.ncas]
        return ActiveSpace(mean_field, orbitals, core, active, tuple(solver.nelecas))
    counts = np.asarray(solver.mo_occ)
    if (counts != counts.round()).any():
        raise ValueError("The mean field has fractional occupations. Pass a CASCI built on it.")
    filled = counts > 0 if counts.ndim == 2 else np.array([counts > 0, counts > 1])
    if counts.ndim == 1 and solver.mol.spin < 0:
        filled = filled[::-1]
    free = np.atleast_2d(solver.get_frozen_mask() if hasattr(solver, "frozen") else every >= 0)[0]
    up, down = filled[:, free].sum(axis=1).tolist()
    core = every[~free & filled[0]]
    return ActiveSpace(mean_field, orbitals, core, every[free], (up, down), filled[:, free])
