"""FCIDUMP files: a Fortran namelist, and then rows of a value and four orbital indices."""

import re

import numpy as np

from ..operators.hartree_fock import filled_in_order
from ..operators.molecule import MolecularHamiltonian
from ..operators.paulis import MAX_ORBITALS
from .text import Line, parse_number, quoted
from .titles import check_title

START = re.compile(r"\s*[&$]\s*FCI\b", re.IGNORECASE)
_END = re.compile(r"[&$]\s*END\b|/|[&$]\s*$", re.IGNORECASE)
_FALSE = re.compile(r"0|\.?F(?:ALSE)?\.?")
# Entries that label orbitals and states, or steer a program, and change no integral.
_LABELS = re.compile(
    r"ORBSYM|I?SYM\w*|PNTGRP|N?PROP\w*|OCC|CLOSED|NROOT|MAXIT|THR\w*|MEMORY|IPRTIM"
)
# Two copies of one integral may differ by rounding in the last digits printed.
_SAME = 1e-7

_Indices = tuple[int, ...]


def read_fcidump(titles: list[Line], lines: list[Line]) -> MolecularHamiltonian:
    """The molecule in ``lines``, which begin with the header."""
    for title in titles:
        check_title(title)
        if parse_number(title[1].split()[0]) is not None and not re.search(r"[^\W\d]{2}", title[1]):
            raise ValueError(f"line {title[0]}: a row of numbers stands above the header.")
    end = next((k for k, (_, text) in enumerate(lines) if _END.search(text)), None)
    if end is None:
        raise ValueError(f"line {lines[0][0]}: the header is never closed by &END or /.")
    header, rest = _END.split(" ".join(text for _, text in lines[: end + 1]), maxsplit=1)
    if rest.strip(" \t,"):
        raise ValueError(f"line {lines[end][0]}: {quoted(rest.strip())} follows the header's end.")
    n, electrons = _sizes(START.sub("", header).upper())
    integrals = _integrals(lines[end + 1 :], n)
    h, g = np.zeros((n, n)), np.zeros((n,) * 4)
    for (p, q, r, s), value in integrals.items():
        if s:
            for a, b in ((p - 1, q - 1), (q - 1, p - 1)):
                g[a, b, r - 1, s - 1] = g[a, b, s - 1, r - 1] = value
                g[r - 1, s - 1, a, b] = g[s - 1, r - 1, a, b] = value
        elif q:
            h[p - 1, q - 1] = h[q - 1, p - 1] = value
    # Programs write the constant last, so a file that lacks it has probably lost more.
    if (0, 0, 0, 0) not in integrals:
        raise ValueError(
            f"line {lines[-1][0]}: the constant's row is missing, so the file may be cut short. "
            "If there is no constant, add the row '0.0 0 0 0 0'."
        )
    if not any(q and not s for _, q, _, s in integrals):
        raise ValueError("it holds no one-electron integrals.")
    molecule = MolecularHamiltonian(h, g, integrals[0, 0, 0, 0], electrons)
    energies = np.array([integrals.get((p + 1, 0, 0, 0), np.nan) for p in range(n)])
    if np.ptp(energies) > 0:
        molecule._occupations = filled_in_order(energies, electrons)
    return molecule


def _sizes(header: str) -> tuple[int, tuple[int, int]]:
    """The number of orbitals, and of electrons with each spin."""
    before, *parts = (part.strip(" \t,") for part in re.split(r"([A-Z]\w*)\s*=", header))
    entries = dict(zip(parts[::2], parts[1::2], strict=True))
    if before or 2 * len(entries) != len(parts):
        raise ValueError("the header must hold entries such as NORB=2, each once.")
    sizes: list[int] = []
    for key in ("NORB", "NELEC", "MS2"):
        value = entries.pop(key, str(sizes[1] % 2) if key == "MS2" else "")
        if not re.fullmatch(r"[-+]?\d{1,9}", value, re.ASCII):
            raise ValueError(f"the header needs a whole number for {key}, but has {quoted(value)}.")
        sizes.append(int(value))
    for key, value in entries.items():
        if not (_LABELS.fullmatch(key) or _FALSE.fullmatch(value)):
            kind = "unrestricted orbitals" if "UHF" in key else "integrals of an unknown kind"
            raise ValueError(
                f"{key}={value} in the header marks {kind}. Write the file from real, restricted "
                "orbitals: RHF, or ROHF for an open shell."
            )
    n, total, excess = sizes
    if not 0 < n <= MAX_ORBITALS:
        raise ValueError(f"NORB is {n}, and the limit is 1 to {MAX_ORBITALS} orbitals.")
    if (total + excess) % 2 or not abs(excess) <= total <= 2 * n - abs(excess):
        raise ValueError(f"NELEC={total} with MS2={excess} is impossible in {n} orbitals.")
    return n, ((total + excess) // 2, (total - excess) // 2)


def _integrals(lines: list[Line], n: int) -> dict[_Indices, float]:
    """Each integral once, under the greatest of its equivalent orders of indices."""
    found: dict[_Indices, tuple[int, float]] = {}
    for line in lines:
        value, indices = _row(line, n)
        pairs = sorted((sorted(indices[:2])[::-1], sorted(indices[2:])[::-1]), reverse=True)
        first, earlier = found.setdefault(key := (*pairs[0], *pairs[1]), (line[0], value))
        if first != line[0] and not any(key):
            raise ValueError(
                f"line {line[0]}: a second constant follows the one on line {first}, as in an "
                "unrestricted file. Write the file from RHF or ROHF orbitals."
            )
        if abs(value - earlier) > _SAME:
            raise ValueError(
                f"line {line[0]}: it contradicts line {first}, which is the same integral for "
                "real, restricted orbitals in chemists' order."
            )
    return {key: value for key, (_, value) in found.items()}


def _row(line: Line, n: int) -> tuple[float, _Indices]:
    # Fortran leaves out the E of a three-digit exponent.
    first, *cells = re.sub(r"(?<=\d)(?=[-+]\d{3}\s)", "E", line[1]).replace(",", " ").split()
    value, pattern = parse_number(first), "".join("0" if not c.strip("0") else "p" for c in cells)
    if not (
        isinstance(value, float)
        and np.isfinite(value)
        and all(cell.isdecimal() and len(cell) < 9 and int(cell) <= n for cell in cells)
        # Two-electron, one-electron, an orbital's energy (which is no part of H), the constant.
        and pattern in ("pppp", "pp00", "p000", "0000")
    ):
        raise ValueError(
            f"line {line[0]}: expected a real number and four orbital indices from 1 to {n}, with "
            f"zeros for the unused ones, but found {quoted(line[1].strip())}."
        )
    return value, tuple(map(int, cells))
