"""FCIDUMP files: a Fortran namelist, and then rows of a value and four orbital indices."""

import contextlib
import re
from itertools import product
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..operators.hartree_fock import filled_in_order
from ..operators.molecule import MolecularHamiltonian
from ..operators.orbitals import Details
from .fcidump_header import COMPLEX, Header
from .text import Line, parse_number, quoted
from .titles import check_title

START = re.compile(r"\s*[&$]\s*FCI\b", re.IGNORECASE)
_END = re.compile(r"[&$]\s*END\b|/|[&$]\s*$", re.IGNORECASE)
_PAIR = re.compile(r"\s*\(\s*([^\s,]+)\s*,\s*([^\s)]+)\s*\)")
# Two copies of one integral may differ by rounding in the last digits printed.
_SAME = 1e-7

_PLAIN = np.dtype([("value", float), ("indices", np.int32, 4)])


class _Rows(NamedTuple):
    """Each row's line number and value, and its orbitals in a column of four."""

    numbers: Array
    values: Array
    indices: Array


def read_fcidump(titles: list[Line], lines: list[Line]) -> MolecularHamiltonian:
    """The molecule in ``lines``, which begin with the header."""
    titles = _without_remarks(titles)
    lines = _without_remarks(lines)
    for title in titles:
        check_title(title)
        if parse_number(title[1].split()[0]) is not None and not re.search(r"[^\W\d]{2}", title[1]):
            raise ValueError(f"line {title[0]}: a row of numbers stands above the header.")
    end = next((k for k, (_, text) in enumerate(lines) if _END.search(text)), None)
    if end is None:
        raise ValueError(f"line {lines[0][0]}: the header is never closed by &END or /.")
    namelist, rest = _END.split(" ".join(text for _, text in lines[: end + 1]), maxsplit=1)
    if rest.strip(" \t,"):
        raise ValueError(f"line {lines[end][0]}: {quoted(rest.strip())} follows the header's end.")
    header = Header(START.sub("", namelist).upper())
    n = header.n_orbitals
    rows = _rows(lines[end + 1 :], n)
    # Index 0 of each axis holds the rows that leave it unused.
    integrals = _integrals(rows, n)
    _check_real_orbitals(rows, n, header.general)
    # Programs write the constant last, so a file that lacks it has probably lost more.
    if np.isnan(constant := integrals[0, 0, 0, 0]):
        raise ValueError(
            f"line {lines[-1][0]}: the constant's row is missing, so the file may be cut short. "
            "If there is no constant, add the row '0.0 0 0 0 0'."
        )
    if np.isnan(one_body := integrals[1:, 1:, 0, 0]).all():
        raise ValueError("it holds no one-electron integrals.")
    two_body = np.nan_to_num(integrals[1:, 1:, 1:, 1:])
    molecule = MolecularHamiltonian(np.nan_to_num(one_body), two_body, constant, header.electrons)
    energies = integrals[1:, 0, 0, 0]
    molecule._details = Details(
        occupations=filled_in_order(energies, header.electrons) if np.ptp(energies) > 0 else None,
        listed=header.occupations(),
        symmetry=header.symmetry(molecule),
    )
    return molecule


def _without_remarks(lines: list[Line]) -> list[Line]:
    """The lines less Fortran's comments, which begin with an exclamation mark."""
    return [(number, kept) for number, text in lines if (kept := text.partition("!")[0].strip())]


def _check_real_orbitals(rows: _Rows, n: int, general: bool) -> None:
    """Refuse a file that omits (qp|rs) beside (pq|rs) because it is 0, and not because it is equal.

    With complex orbitals an exchange integral (pq|qp) is listed, while its (pq|pq) may vanish.

    Args:
        general: Whether the header says that the file relies on no symmetry.
    """
    p, q, r, s = indices = rows.indices[:, (rows.indices[3] > 0) & (np.abs(rows.values) > _SAME)]
    listed = np.zeros((n + 1,) * 4, bool)
    listed[p, q, r, s] = True
    off_diagonal = (p != q) & (r != s)
    mirrored = listed[q, p, r, s] | listed[p, q, s, r] | listed[r, s, q, p] | listed[s, r, p, q]
    lone = off_diagonal & ~mirrored
    repeated = (p == r) & (q == s)
    exchange = (p == s) & (q == r)
    if not lone.any() or (not general and (lone & repeated).any()):
        return
    redundant = (listed[q, p, s, r] & (p != q) & ~exchange).any()
    # In one band of momenta, no (pq|rr) is allowed, and pairs of different orbitals scatter.
    momenta = (off_diagonal & ~repeated & ~exchange).any() and not ((p == q) != (r == s)).any()
    if general or ((lone & exchange).any() and (redundant or momenta)):
        a, b, c, d = min(indices[:, lone].T.tolist())
        raise ValueError(
            f"it lists ({a} {b}|{c} {d}) but not ({b} {a}|{c} {d}), as for complex orbitals such "
            f"as momenta, whose integrals have only a 4-fold symmetry. {COMPLEX}"
        )


def _integrals(rows: _Rows, n: int) -> Array:
    """Each row's value under every equivalent order of its indices, and NaN where none is given."""
    p, q, r, s = rows.indices
    pairs = [np.maximum(a, b) * (n + 1) + np.minimum(a, b) for a, b in ((p, q), (r, s))]
    keys = np.maximum(*pairs) * (n + 1) ** 2 + np.minimum(*pairs)
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    earlier = firsts[groups]
    second_constant = (keys == 0) & (earlier != np.arange(keys.size))
    wrong = second_constant | (np.abs(rows.values - rows.values[earlier]) > _SAME)
    for k in np.flatnonzero(wrong)[:1]:
        number = rows.numbers[k]
        first = rows.numbers[earlier[k]]
        if second_constant[k]:
            raise ValueError(
                f"line {number}: a second constant follows the one on line {first}, as in an "
                "unrestricted file. Write the file from RHF or ROHF orbitals."
            )
        raise ValueError(
            f"line {number}: it contradicts line {first}, which is the same integral for "
            "real, restricted orbitals in chemists' order. These may be complex, unrestricted "
            "or in physicists' order."
        )
    integrals = np.full((n + 1,) * 4, np.nan)
    p, q, r, s = rows.indices[:, firsts]
    for left, right in product([(p, q), (q, p)], [(r, s), (s, r)]):
        integrals[*left, *right] = integrals[*right, *left] = rows.values[firsts]
    return integrals


def _rows(lines: list[Line], n: int) -> _Rows:
    """Plain rows are read at once by NumPy. Any others are read in turn, to name a wrong one."""
    numbers = np.array([number for number, _ in lines], int)
    if not lines:
        return _Rows(numbers, np.empty(0), np.empty((4, 0), int))
    with contextlib.suppress(ValueError):
        table = np.loadtxt((text for _, text in lines), _PLAIN, comments=None, ndmin=1)
        indices = table["indices"].T
        n_used = np.count_nonzero(indices, axis=0)
        in_place = (indices > 0) == (np.arange(4)[:, None] < n_used)
        allowed = in_place & (indices >= 0) & (indices <= n) & (n_used != 3)
        if allowed.all() and np.isfinite(table["value"]).all():
            return _Rows(numbers, table["value"], indices)
    table = np.fromiter((_row(line, n) for line in lines), _PLAIN, len(lines))
    return _Rows(numbers, table["value"], table["indices"].T)


def _row(line: Line, n: int) -> tuple[float, tuple[int, ...]]:
    text = line[1]
    if pair := _PAIR.match(text):
        if abs(parse_number(pair[2]) or 0) > _SAME or parse_number(pair[2]) is None:
            raise ValueError(
                f"line {line[0]}: the integral is complex, and must be real. {COMPLEX}"
            )
        text = f"{pair[1]} {text[pair.end() :]}"
    # Fortran leaves out the E of a three-digit exponent.
    first, *cells = re.sub(r"(?<=\d)(?=[-+]\d{3}\s)", "E", text).replace(",", " ").split()
    value = parse_number(first)
    pattern = "".join("0" if not c.strip("0") else "p" for c in cells)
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
