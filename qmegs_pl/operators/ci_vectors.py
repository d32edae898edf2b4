"""PySCF's CI and CISD vectors, as determinants on a molecule's wires."""

from itertools import combinations
from math import comb
from typing import Any

import numpy as np

from .. import _checks, _optional
from .._checks import Array
from ..errors import warn
from .from_pyscf import ActiveSpace, active_space
from .molecule import MolecularHamiltonian

# A determinant of less amplitude costs as many gates as any other, for a weight of 1e-16.
_NEGLIGIBLE = 1e-8
# Integrals in the same orbitals agree to this, in hartree, even after density fitting.
_SAME_ORBITALS = 1e-2


def determinants(state: Any, molecule: MolecularHamiltonian) -> dict[str, complex] | None:
    """The amplitudes of a CI matrix, a CISD vector or a solver that holds one. Otherwise None."""
    if hasattr(state, "mo_coeff"):
        return _of_solver(state, molecule)
    # A full-CI solver does not keep its orbitals.
    stated = getattr(state, "nelec", None)
    state = _vector(state) if hasattr(state, "ci") else state
    if not isinstance(state, np.ndarray):
        return None
    n = len(molecule.one_body)
    up, down = molecule.electrons
    if stated is not None:
        _check_electrons(stated, molecule)
    if state.shape == _shape(n, molecule.electrons):
        return _interleaved(state, (up, down), np.arange(n), np.zeros(n, bool))
    is_bits_or_amplitudes = 1 in state.shape and state.size in (2 * n, 4**n)
    if state.ndim == 2 and not is_bits_or_amplitudes:
        raise ValueError(_wrong_shape(state.shape, molecule))
    # A CISD vector's length is odd, so it is no state vector. It also tells the frozen core.
    for core in range(up * (up == down < n)):
        singles = (up - core) * (n - up)
        electrons = up - core, up - core
        if state.shape == (1 + singles + singles**2,):
            cisd = _optional.require("pyscf.ci.cisd", "A CISD vector")
            matrix = cisd.to_fcivec(state, n - core, electrons)
            return _interleaved(matrix, electrons, np.arange(core, n), np.arange(n) < core)
    return None


def _shape(n_orbitals: int, electrons: tuple[int, int]) -> tuple[int, ...]:
    """That of a CI matrix: a row for each way to place the up electrons, and a column for down."""
    return tuple(comb(n_orbitals, count) for count in electrons)


def _check_electrons(stated: Any, molecule: MolecularHamiltonian) -> None:
    """Refuse a solver's other count. Its matrix can have the right shape, as k and n - k do."""
    if np.ndim(stated):
        counts: int | tuple[int, ...] = tuple(map(int, stated))
        agrees = counts == molecule.electrons
    else:
        counts = int(stated)
        agrees = counts == sum(molecule.electrons)
    if not agrees:
        raise ValueError(
            f"The solver's state has {counts} electrons, and the molecule has "
            f"{molecule.electrons} with spin up and down. For that ion or spin state, pass "
            f"molecule.with_electrons({counts}) as the Hamiltonian."
        )


def _wrong_shape(shape: tuple[int, ...], molecule: MolecularHamiltonian) -> str:
    """Why a matrix is not the molecule's CI matrix, and which electrons it could be for."""
    n = len(molecule.one_body)
    cause = (
        f"The CI matrix has shape {shape}, but the molecule's {molecule.electrons} electrons with "
        f"spin up and down in {n} orbitals need {_shape(n, molecule.electrons)}."
    )
    fitting = [(a, b) for a in range(n + 1) for b in range(n + 1) if _shape(n, (a, b)) == shape]
    if not fitting:
        return f"{cause} If it is of an active space, pass the CASCI or CASSCF itself as the state."
    fitting.sort(key=lambda counts: (abs(sum(counts) - sum(molecule.electrons)), -counts[0]))
    return (
        f"{cause} It fits {' or '.join(map(str, fitting))} electrons. Give the Hamiltonian the "
        f"counts that it was solved for, as in molecule.with_electrons({fitting[0]})."
    )


def _vector(solver: Any) -> Array:
    if not isinstance(getattr(solver, "ci", None), np.ndarray):
        raise ValueError(
            f"The state {type(solver).__name__} holds no single CI vector. Pass a CISD, CASCI or "
            "CASSCF that has run, with one root as its ci. For Hartree-Fock, pass no state."
        )
    return solver.ci


def _of_solver(solver: Any, molecule: MolecularHamiltonian) -> dict[str, complex]:
    vector = _vector(solver)
    space = active_space(solver)
    if hasattr(solver, "to_fcivec"):
        vector = solver.to_fcivec(vector, space.active.size, space.electrons)
    shape = _shape(space.active.size, space.electrons)
    if vector.size != np.prod(shape):
        raise ValueError(f"The state's CI vector has shape {vector.shape}, and not {shape}.")
    orbitals = _molecules_orbitals(space, molecule)
    places = np.searchsorted(orbitals, space.active)
    own = MolecularHamiltonian.from_pyscf(solver).two_body
    if np.abs(own - molecule.two_body[np.ix_(*[places] * 4)]).max() > _SAME_ORBITALS:
        warn(
            "The state's orbitals differ from the molecule's, if only in sign or order, so its "
            "weights will not be the CI vector's. Use MolecularHamiltonian.from_pyscf on the same "
            "calculation."
        )
    core = np.isin(orbitals, space.core)
    return _interleaved(vector.reshape(shape), space.electrons, places, core)


def _molecules_orbitals(space: ActiveSpace, molecule: MolecularHamiltonian) -> Array:
    """The active orbitals, and as many of the nearest frozen ones as the molecule has."""
    n = len(molecule.one_body)
    up, down = np.subtract(molecule.electrons, space.electrons)
    empty = np.setdiff1d(range(space.orbitals.shape[1]), np.append(space.core, space.active))
    n_empty = n - space.active.size - up
    if not (0 <= up == down <= space.core.size and 0 <= n_empty <= empty.size):
        raise ValueError(
            f"The state has {space.electrons} electrons in {space.active.size} active orbitals, "
            f"which do not fit the molecule's {molecule.electrons} in {n}. Make the molecule from "
            "the same calculation, with MolecularHamiltonian.from_pyscf(solver)."
        )
    thawed = space.core[space.core.size - up :]
    return np.sort(np.concatenate([thawed, space.active, empty[:n_empty]]))


def _interleaved(
    matrix: Array, electrons: tuple[int, int], places: Array, core: Array
) -> dict[str, complex]:
    """A CI matrix's determinants, with its orbitals at ``places`` and the ``core`` ones filled."""
    matrix = _checks.finite_array("The CI vector", matrix, complex)
    rows, columns = np.nonzero(np.abs(matrix) > _NEGLIGIBLE * np.abs(matrix).max())
    up = _strings(places.size, electrons[0])[rows]
    down = _strings(places.size, electrons[1])[columns]
    # PySCF puts every up electron before every down one. Interleaving takes each down electron
    # past the up ones in higher orbitals. A filled orbital's pair passes anything with no sign.
    swaps = (down * (electrons[0] - up.cumsum(axis=1))).sum(axis=1)
    bits = np.tile(np.repeat(core, 2), (rows.size, 1)).astype(np.uint8)
    bits[:, 2 * places] = up
    bits[:, 2 * places + 1] = down
    names = (row.tobytes().decode() for row in bits + ord("0"))
    return dict(zip(names, matrix[rows, columns] * (-1) ** (swaps % 2), strict=True))


def _strings(n_orbitals: int, n_electrons: int) -> Array:
    """One spin's occupations in PySCF's order: ascending, with orbital 0 as the lowest bit."""
    masks = sorted(sum(1 << p for p in c) for c in combinations(range(n_orbitals), n_electrons))
    return (np.array(masks)[:, None] >> np.arange(n_orbitals) & 1).astype(np.int8)
