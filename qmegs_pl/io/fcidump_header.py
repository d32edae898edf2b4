"""A FCIDUMP's namelist: its sizes, and what it says of the state."""

import re

import numpy as np

from .._checks import Array
from ..errors import warn
from ..operators.molecule import MolecularHamiltonian
from ..operators.orbitals import Symmetry
from ..operators.paulis import MAX_ORBITALS
from .text import quoted

_FALSE = re.compile(r"0|\.?F(?:ALSE)?\.?")
# Entries that label orbitals and states, or steer a program, and change no integral.
_LABELS = re.compile(
    r"ORBSYM|I?SYM\w*|PNTGRP|N?PROP\w*|OCC|CLOSED|NROOT|MAXIT|THR\w*|MEMORY|IPRTIM|FOCK|IGENERAL"
)
_N_IRREPS = 8
# An integral that symmetry forbids is below this share of the largest.
_FORBIDDEN = 1e-6
#: What to do with a file of complex orbitals.
COMPLEX = "Write the file from real orbitals, or pass HadamardTest a fermionic operator."


class Header:
    """The entries of a namelist, in upper case.

    Attributes:
        electrons: The numbers with spin up and down.
        general: Whether it says that every order of the indices is listed.
    """

    def __init__(self, text: str) -> None:
        before, *parts = (part.strip(" \t,") for part in re.split(r"([A-Z]\w*)\s*=", text))
        self._entries = dict(zip(parts[::2], parts[1::2], strict=True))
        if before or 2 * len(self._entries) != len(parts):
            raise ValueError("the header must hold entries such as NORB=2, each once.")
        self.n_orbitals = n = self._size("NORB")
        total = self._size("NELEC")
        excess = self._size("MS2", str(total % 2))
        self._check_kind()
        if not 0 < n <= MAX_ORBITALS:
            raise ValueError(f"NORB is {n}, and the limit is 1 to {MAX_ORBITALS} orbitals.")
        if (total + excess) % 2 or not abs(excess) <= total <= 2 * n - abs(excess):
            raise ValueError(f"NELEC={total} with MS2={excess} is impossible in {n} orbitals.")
        if not total:
            warn(
                "The header has NELEC=0. Set the number of electrons with molecule.with_electrons."
            )
        self.electrons = (total + excess) // 2, (total - excess) // 2
        self.general = not _FALSE.fullmatch(self._entries.get("IGENERAL", "0"))

    def _size(self, key: str, default: str = "") -> int:
        value = self._entries.pop(key, default)
        if not re.fullmatch(r"[-+]?\d{1,9}", value, re.ASCII):
            raise ValueError(f"the header needs a whole number for {key}, but has {quoted(value)}.")
        return int(value)

    def _check_kind(self) -> None:
        for key, value in self._entries.items():
            if not (_LABELS.fullmatch(key) or _FALSE.fullmatch(value)):
                kind = "unrestricted orbitals" if "UHF" in key else "integrals of an unknown kind"
                raise ValueError(
                    f"{key}={value} in the header marks {kind}. Write the file from real, "
                    "restricted orbitals: RHF, or ROHF for an open shell."
                )
        if self._numbers("SYMLZ").any():
            raise ValueError(
                "SYMLZ in the header marks complex orbitals, whose integrals have only a 4-fold "
                f"symmetry. {COMPLEX}"
            )

    def _numbers(self, key: str) -> Array:
        """An entry's whole numbers, in which Fortran's 3*1 means 1,1,1. Empty for any others."""
        cells = self._entries.get(key, "").replace(",", " ").split()
        found = [re.fullmatch(r"(?:(\d{1,2})\*)?([-+]?\d{1,4})", each, re.ASCII) for each in cells]
        runs = [[int(each[2])] * int(each[1] or 1) for each in found if each and all(found)]
        return np.array([number for run in runs for number in run], int)

    @property
    def _irreps(self) -> Array | None:
        """Each orbital's irrep from 0. Molpro counts them from 1, and PySCF may from 0."""
        labels = self._numbers("ORBSYM")
        if labels.size != self.n_orbitals:
            return None
        irreps = labels - 1 if labels.all() else labels % 10
        return irreps if ((irreps >= 0) & (irreps < _N_IRREPS)).all() else None

    def occupations(self) -> Array | None:
        """The determinant of OCC and CLOSED, which count each irrep's orbitals, if they make one.

        Those of a CASSCF count its active orbitals instead, and do not add up to the electrons.
        """
        occupied = self._numbers("OCC")
        closed = self._numbers("CLOSED") if "CLOSED" in self._entries else occupied
        if (irreps := self._irreps) is None or max(occupied.size, closed.size) > _N_IRREPS:
            return None
        ranks = np.tril(irreps[:, None] == irreps, -1).sum(axis=1)
        either, both = (ranks < np.pad(each, (0, _N_IRREPS))[irreps] for each in (occupied, closed))
        single = either & ~both
        up = single & (single.cumsum() <= self.electrons[0] - both.sum())
        filled = np.array([both | up, both | (single & ~up)])
        return filled if occupied.size and (filled.sum(axis=1) == self.electrons).all() else None

    def symmetry(self, molecule: MolecularHamiltonian) -> Symmetry | None:
        """The irrep of an ISYM above 1, or else of OCC. PySCF writes ISYM=1 for every state."""
        irreps = self._irreps
        number = self._numbers("ISYM").max(initial=1)
        if number <= 1:
            if irreps is None or (filled := self.occupations()) is None:
                return None
            own = int(Symmetry(irreps, 0, "").irreps_of(filled))
            return Symmetry(irreps, own, "OCC and CLOSED") if own else None
        if irreps is None or not irreps.any() or not _is_conserved(irreps, molecule):
            warn(f"ISYM={number} is not used, since ORBSYM gives no symmetry of the integrals.")
            return None
        return Symmetry(irreps, int(number) - 1, f"ISYM={number}")


def _is_conserved(irreps: Array, molecule: MolecularHamiltonian) -> bool:
    pairs = irreps[:, None] ^ irreps
    forbidden = molecule.one_body[pairs != 0], molecule.two_body[pairs[:, :, None, None] != pairs]
    largest = np.abs(molecule.one_body).max()
    return all(np.abs(each).max(initial=0) <= _FORBIDDEN * largest for each in forbidden)
