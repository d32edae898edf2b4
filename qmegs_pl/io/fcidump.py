"""FCIDUMP files: a Fortran namelist, and then rows of a value and four orbital indices."""

import re

import numpy as np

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

_Indices = tuple[int, ...]


def read_fcidump(titles: list[Line], lines: list[Line]) -> MolecularHamiltonian:
    """The molecule in ``lines``, which begin with the header."""
    titles, lines = _without_remarks(titles), _without_remarks(lines)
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
    rows = [(line[0], *_row(line, n)) for line in lines[end + 1 :]]
    integrals = _integrals(rows)
    _check_real_orbitals(
        {at for _, value, at in rows if at[3] and abs(value) > _SAME}, header.general
    )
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
    molecule = MolecularHamiltonian(h, g, integrals[0, 0, 0, 0], header.electrons)
    energies = np.array([integrals.get((p + 1, 0, 0, 0), np.nan) for p in range(n)])
    molecule._details = Details(
        occupations=filled_in_order(energies, header.electrons) if np.ptp(energies) > 0 else None,
        listed=header.occupations(),
        symmetry=header.symmetry(molecule),
    )
    return molecule


def _without_remarks(lines: list[Line]) -> list[Line]:
    """The lines less Fortran's comments, which begin with an exclamation mark."""
    return [(number, kept) for number, text in lines if (kept := text.partition("!")[0].strip())]


def _check_real_orbitals(listed: set[_Indices], general: bool) -> None:
    """Refuse a file that omits (qp|rs) beside (pq|rs) because it is 0, and not because it is equal.

    With complex orbitals an exchange integral (pq|qp) is listed, while its (pq|pq) may vanish.

    Args:
        listed: The indices of the two-electron integrals, in the file's own orders.
        general: Whether the header says that the file relies on no symmetry.
    """
    off_diagonal = [(p, q, r, s) for p, q, r, s in listed if p != q and r != s]
    lone = [
        (p, q, r, s)
        for p, q, r, s in off_diagonal
        if listed.isdisjoint([(q, p, r, s), (p, q, s, r), (r, s, q, p), (s, r, p, q)])
    ]
    if not lone or (not general and any((p, q) == (r, s) for p, q, r, s in lone)):
        return
    has_exchange = any((p, q) == (s, r) for p, q, r, s in lone)
    redundant = any((q, p, s, r) in listed for p, q, r, s in listed if p != q and (p, q) != (s, r))
    # In one band of momenta, no (pq|rr) is allowed, and pairs of different orbitals scatter.
    momenta = any({p, q} != {r, s} for p, q, r, s in off_diagonal) and not any(
        (p == q) != (r == s) for p, q, r, s in listed
    )
    if general or (has_exchange and (redundant or momenta)):
        p, q, r, s = min(lone)
        raise ValueError(
            f"it lists ({p} {q}|{r} {s}) but not ({q} {p}|{r} {s}), as for complex orbitals such "
            f"as momenta, whose integrals have only a 4-fold symmetry. {COMPLEX}"
        )


def _integrals(rows: list[tuple[int, float, _Indices]]) -> dict[_Indices, float]:
    """Each integral once, under the greatest of its equivalent orders of indices."""
    found: dict[_Indices, tuple[int, float]] = {}
    for number, value, indices in rows:
        pairs = sorted((sorted(indices[:2])[::-1], sorted(indices[2:])[::-1]), reverse=True)
        first, earlier = found.setdefault(key := (*pairs[0], *pairs[1]), (number, value))
        if first != number and not any(key):
            raise ValueError(
                f"line {number}: a second constant follows the one on line {first}, as in an "
                "unrestricted file. Write the file from RHF or ROHF orbitals."
            )
        if abs(value - earlier) > _SAME:
            raise ValueError(
                f"line {number}: it contradicts line {first}, which is the same integral for "
                "real, restricted orbitals in chemists' order. These may be complex, unrestricted "
                "or in physicists' order."
            )
    return {key: value for key, (_, value) in found.items()}


def _row(line: Line, n: int) -> tuple[float, _Indices]:
    text = line[1]
    if pair := _PAIR.match(text):
        if abs(parse_number(pair[2]) or 0) > _SAME or parse_number(pair[2]) is None:
            raise ValueError(
                f"line {line[0]}: the integral is complex, and must be real. {COMPLEX}"
            )
        text = f"{pair[1]} {text[pair.end() :]}"
    # Fortran leaves out the E of a three-digit exponent.
    first, *cells = re.sub(r"(?<=\d)(?=[-+]\d{3}\s)", "E", text).replace(",", " ").split()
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
