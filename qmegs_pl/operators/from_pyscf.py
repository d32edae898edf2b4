"""The orbitals and integrals of PySCF's mean fields, active spaces and CISD solvers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _optional
from .._checks import Array
from ..errors import warn
from .orbitals import Details, Partition, Symmetry
from .paulis import MAX_ORBITALS

# A solver's energy is reproduced to this, in hartree. A solvent's cycles converge no further.
_SAME_ENERGY = 2e-5
# A dipole's integrals below this, in atomic units, vanish by symmetry.
_NO_DIPOLE = 1e-9
_NON_ABELIAN = ("Dooh", "Coov", "SO3")


@dataclass(frozen=True, eq=False)
class ActiveSpace:
    """The orbitals that a calculation correlates, and the core that it keeps filled.

    Attributes:
        orbitals: The coefficients of all the orbitals, as columns.
        core: The indices of the frozen, filled ones.
        active: The indices of the correlated ones.
        occupations: The mean field's determinant in those, as a row for each spin, if it has one.
    """

    solver: Any
    orbitals: Array
    core: Array
    active: Array
    electrons: tuple[int, int]
    occupations: Array | None = None

    @property
    def mean_field(self) -> Any:
        return getattr(self.solver, "_scf", self.solver)

    def integrals(self) -> tuple[Array, Array, float]:
        """The active orbitals' one- and two-electron integrals, and the energy of the rest."""
        if self.active.size > MAX_ORBITALS:
            raise ValueError(
                f"The calculation has {self.active.size} orbitals, past the limit of "
                f"{MAX_ORBITALS}. Choose an active space with pyscf.mcscf.CASCI."
            )
        casci = self.solver
        if self.occupations is not None:
            mcscf = _optional.require("pyscf.mcscf", "A PySCF calculation")
            casci = mcscf.CASCI(self.mean_field, self.active.size, self.electrons, self.core.size)
        # A solver in a solvent adds the reaction field at some stages only.
        casci = casci.undo_solvent() if hasattr(casci, "undo_solvent") else casci
        one_body, constant = casci.get_h1eff(self.orbitals[:, np.append(self.core, self.active)])
        field, solvation = self._reaction_field()
        two_body = casci.get_h2eff(self.orbitals[:, self.active])
        return one_body + field, two_body, float(constant + solvation)

    def _reaction_field(self) -> tuple[Array | float, float]:
        """A solvent's field in the active orbitals, frozen as the calculation left it.

        With it comes the constant that gives the calculation's own state its free energy.
        """
        solvated = [
            each for each in (self.solver, self.mean_field) if hasattr(each, "with_solvent")
        ]
        if not solvated:
            return 0.0, 0.0
        source = solvated[0] if self.occupations is None and _has_run(solvated[0]) else solvated[-1]
        if not _has_run(source):
            raise ValueError(
                "The solvent has no reaction field yet. Call the solver's run() first."
            )
        # PySCF solves one electron without its solvent.
        if source.with_solvent.v is None:
            return 0.0, 0.0
        # Other calculations may share the solvent, so its field is worked out afresh, on a copy.
        solvent = source.with_solvent.copy()
        if source is self.mean_field and abs(_present_energy(source) - source.e_tot) > _SAME_ENERGY:
            raise ValueError(
                "The mean field's orbitals no longer give the density that polarised its solvent. "
                "Leave them as they were, and rotate those of a CASCI that is built on it."
            )
        density = np.asarray(_density(source)).reshape(-1, *solvent.v.shape).sum(axis=0)
        if not solvent.frozen:
            solvent.e, solvent.v = solvent.kernel(density)
        field, core = self._partition.cut(self.orbitals.T @ solvent.v @ self.orbitals)
        return field, core + solvent.e - np.sum(density * solvent.v)

    def check_energy(self, one_body: Array, two_body: Array, constant: float) -> None:
        """Warn if the integrals do not give the energy that the solver has found."""
        if not (both := self._energies(one_body, two_body)):
            return
        ours = both[0] + constant
        theirs = both[1]
        if abs(ours - theirs) > _SAME_ENERGY:
            warn(
                f"The integrals give {ours:.6f} for the solver's own state, but its e_tot is "
                f"{theirs:.6f}. So it holds a term that they lack, such as a dispersion "
                "correction. If only its orbitals were rotated after it ran, no harm is done."
            )

    def _energies(self, h: Array, g: Array) -> tuple[float, float] | None:
        """The energy of the solver's state from the integrals, and as the solver has it."""
        solver = self.solver
        mean_field = self.mean_field
        if self.occupations is None:
            vector = solver.ci[0] if isinstance(solver.ci, list | tuple) else solver.ci
            if not (_has_run(solver) and type(vector).__name__ in ("ndarray", "FCIvector")):
                return None
            fci = _optional.require("pyscf.fci", "A PySCF calculation")
            if vector.size != np.prod(
                [fci.cistring.num_strings(len(h), k) for k in self.electrons]
            ):
                return None
            ours = fci.direct_spin1.energy(h, g, vector, len(h), self.electrons)
            return float(ours), float(np.ravel(getattr(solver, "e_states", solver.e_tot))[0])
        # A density functional's energy is not that of its determinant.
        if hasattr(mean_field, "xc") or not _has_run(mean_field):
            return None
        filled = self.occupations.astype(float)
        total = filled.sum(axis=0)
        ours = total @ np.diag(h) + np.einsum("p,ppqq,q", total, g, total) / 2
        ours -= np.einsum("sp,pqqp,sq", filled, g, filled) / 2
        # Its orbitals may have been rotated since it ran, as they are to localise them.
        as_it_ran = solver is not mean_field or hasattr(solver, "with_solvent")
        return float(ours), mean_field.e_tot if as_it_ran else _present_energy(mean_field)

    def details(self) -> Details:
        fci = getattr(self.solver, "fcisolver", None)
        return Details(
            occupations=self.occupations,
            symmetry=self._symmetry(getattr(fci, "wfnsym", None)),
            spin=self._spin(fci),
            partition=self._partition,
            dipole=self._dipole(),
        )

    @property
    def _partition(self) -> Partition:
        return Partition(self.orbitals.shape[1], self.core, self.active)

    def _spin(self, fci: Any) -> float | None:
        """The total spin that an FCI solver is held to, by a penalty, a setting or its kind."""
        if (spin_squared := getattr(fci, "ss_value", None)) is not None:
            return round(2 * np.sqrt(spin_squared + 0.25) - 1) / 2
        if (getattr(fci, "spin", None) or 0) > np.ptp(self.electrons):
            return float(fci.spin / 2)
        return 0.0 if any("spin0" in kind.__module__ for kind in type(fci).__mro__) else None

    def _symmetry(self, wanted: str | int | None) -> Symmetry | None:
        mol = self.solver.mol
        if wanted is None or not mol.symmetry:
            return None
        # A run sets the mean field's own irrep by its number, where the user has set none.
        has_run = _has_run(self.solver)
        if has_run and not isinstance(wanted, str) and wanted == self.mean_field.get_wfnsym():
            return None
        symm = _optional.require("pyscf.symm", "A PySCF calculation")
        irrep = symm.irrep_name2id(mol.groupname, wanted) if isinstance(wanted, str) else wanted
        name = f"wfnsym={symm.irrep_id2name(mol.groupname, irrep)}"
        irreps = symm.label_orb_symm(mol, mol.irrep_id, mol.symm_orb, self.orbitals[:, self.active])
        others_below = -np.inf
        if mol.groupname in _NON_ABELIAN:
            others_below = float(np.min(self.solver.e_tot)) - _SAME_ENERGY if has_run else np.inf
        # The last digit of such a group's irrep is that of its Abelian subgroup.
        return Symmetry(np.asarray(irreps) % 10, int(irrep) % 10, name, others_below)

    def _dipole(self) -> tuple[tuple[Array, float], ...] | None:
        mol = self.solver.mol
        # A model Hamiltonian in PySCF has no basis functions.
        if mol.nao_nr() != len(self.orbitals):
            return None
        with mol.with_common_orig((0, 0, 0)):
            matrices = -self.orbitals.T @ mol.intor_symmetric("int1e_r") @ self.orbitals
        parts = map(self._partition.cut, matrices * (np.abs(matrices) > _NO_DIPOLE))
        nuclei = mol.atom_charges() @ mol.atom_coords()
        return tuple(
            (matrix, float(core + z)) for (matrix, core), z in zip(parts, nuclei, strict=True)
        )


def _present_energy(mean_field: Any) -> float:
    """The energy of a mean field's orbitals as they now are. It is left untouched."""
    twin = mean_field.copy()
    twin.scf_summary = {}
    if hasattr(twin, "with_solvent"):
        twin.with_solvent = twin.with_solvent.copy()
    return float(twin.energy_tot())


def _has_run(solver: Any) -> bool:
    return bool(np.any(solver.e_tot))


def _density(solver: Any) -> Array:
    """The density for which a solvent was equilibrated."""
    several = isinstance(getattr(solver, "ci", None), list) and not hasattr(solver, "weights")
    return (
        solver.make_rdm1(ci=solver.ci[solver.with_solvent.state_id])
        if several
        else solver.make_rdm1()
    )


def active_space(solver: Any) -> ActiveSpace:
    _optional.require("pyscf", "A PySCF calculation")
    if not hasattr(solver, "mo_coeff") or hasattr(solver.mol, "lattice_vectors"):
        raise TypeError(
            "Expected a molecule's mean field, CASCI, CASSCF or CISD from PySCF, such as "
            f"pyscf.scf.RHF(mol).run(), but got {type(solver).__name__}."
        )
    if solver.mo_coeff is None:
        raise ValueError("The PySCF calculation has no orbitals yet. Call its run() first.")
    mean_field = getattr(solver, "_scf", solver)
    orbitals = np.asarray(solver.mo_coeff)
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
        core = every[: solver.ncore]
        active = every[solver.ncore :][: solver.ncas]
        return ActiveSpace(solver, orbitals, core, active, tuple(solver.nelecas))
    counts = np.asarray(solver.mo_occ)
    if (counts != counts.round()).any():
        raise ValueError("The mean field has fractional occupations. Pass a CASCI built on it.")
    filled = counts > 0 if counts.ndim == 2 else np.array([counts > 0, counts > 1])
    if counts.ndim == 1 and solver.mol.spin < 0:
        filled = filled[::-1]
    free = np.atleast_2d(solver.get_frozen_mask() if hasattr(solver, "frozen") else every >= 0)[0]
    up, down = filled[:, free].sum(axis=1).tolist()
    core = every[~free & filled[0]]
    return ActiveSpace(solver, orbitals, core, every[free], (up, down), filled[:, free])
