"""What may stand above a Hamiltonian's first term: titles, named numbers and a caption."""

import re

from . import pauli_data
from .pauli_text import is_string, is_sum
from .terms import Terms, note_kind, refuse
from .text import UNSIGNED, Line, is_units, parse_number, quoted

_PAULI_LIKE = re.compile(r"\b[XYZ]_?\(?\d|\b[IXYZ]+\w?[IXYZ]*\b|\[\]", re.IGNORECASE)
# A called or bracketed Pauli, or a string beside a number at the start or the end of the line.
_TERM_LIKE = re.compile(
    r"""\b(?:Pauli)?[IXYZ]\(|Identity\(|\[\]|\[[XYZ]\d
    |^\W*[\d.,eE+-]+\W*(?:[IXYZ]+\b|[XYZ]\d)
    |^\W*(?:[IXYZ]\d*\ ?)+[\s,;:"]*[-+*.\d]
    |[.,]\d[\deE+-]*[j)]*[\s*,;]+(?:(?i:[IXYZ])\d*[\ *]?)+\W*(?:$|[-+])
    |\b(?:[IXYZ]\d*)+[\s,;:(]+[-+]?\d*[.,]\d[\dj\W]*$""",
    re.VERBOSE,
)
_CAPTION = re.compile(r"\s*([^\W\d][^:=]*?)\s*[:=]\s*(\S.*)")
_NOTE = re.compile(rf"\s*([^\W\d][\w .()/-]*?)([\s:=,;]+)([-+]?(?:\d+,)?{UNSIGNED})[\s,;]*")
_DATE = re.compile(r"\W*(?:\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4})\b")
_SHIFT = re.compile(
    r"(?i)(?<!coupling )constant|offset|shift|repulsion|nuclear|core energy|scaled? by|factor"
)


def below_titles(lines: list[Line], terms: Terms) -> list[Line]:
    """The lines from the first term on, without any caption on that term."""
    for k, (number, text) in enumerate(lines):
        if pauli_data.START.match(text) or text.lstrip().startswith(("SummedOp(", "<Sparse")):
            return lines[k:]
        if caption := _caption(text, "".join(line for _, line in lines[k + 1 : k + 2])):
            check_title((number, caption[1]))
            return [(number, caption[2]), *lines[k + 1 :]]
        if not take_note(lines[k], terms):
            if not (_is_title(text) or is_units(re.split(r"[\s,;|]+", text))):
                return lines[k:]
            check_title(lines[k])
    return []


def take_note(line: Line, terms: Terms) -> bool:
    """If the line is a named number, such as 'qubits: 4' or 'constant -0.5', account for it."""
    found = _NOTE.fullmatch(line[1])
    if not found or is_sum(found[1]):
        return False
    name, separator, value = found.groups()
    kind = note_kind(name)
    short = len(name.split()) < 3
    # Otherwise it is prose that ends in a number, or a broken row.
    assigned = short and (separator.strip(" \t,;") or (kind and separator == " "))
    if not assigned and kind not in ("qubits", "terms", "constant", "nuclear"):
        return False
    terms.note(line[0], name, value)
    return True


def check_title(line: Line) -> None:
    """Refuse a line that is about to be skipped, if it may hold part of the operator."""
    number, text = line
    if re.search(r"(?<!open)fermion.*operator", text, re.IGNORECASE):
        refuse(
            number, "this layout of fermions is not read. Pass the operator itself to HadamardTest"
        )
    if _TERM_LIKE.search(text) or (_SHIFT.search(text) and re.search(r"\b\d", text)):
        refuse(
            number,
            f"{quoted(text)} may hold part of H. Write that as a term, or begin the line with #",
        )


def _caption(text: str, following: str) -> re.Match[str] | None:
    """The name and the rest, in a line such as 'Qubit operator: -0.45 * II'."""
    found = _CAPTION.fullmatch(text)
    if not found or is_string(found[1]):
        return None
    name, rest = found.groups()
    begins = _TERM_LIKE.search(rest) or pauli_data.START.match(rest) or rest == "("
    # A bare label may be a model's name, and a bare number a parameter.
    label = is_sum(rest) and _PAULI_LIKE.search(rest)
    number = re.match(r"\(?[-+]?\d*\.\d", rest) or parse_number(rest) is not None
    operator = re.fullmatch(r"H|(?i:.*(?:hamiltonian|operator))", name)
    if begins or (label and (operator or note_kind(name) != "metadata")):
        return found
    return found if number and (operator or re.match(r"\s*[-+] ", following)) else None


def _is_title(text: str) -> bool:
    """Whether a line is prose, and not a term or a broken one."""
    words = [w for w in re.findall(r"[^\W\d_]{3,}", text) if not _PAULI_LIKE.fullmatch(w)]
    # Two cells of which one is a number are a row, however broken the other is.
    halves = [half.strip(' "') for half in re.split(r"[,;\t]", text.strip(",;\t"), maxsplit=1)]
    if _TERM_LIKE.search(text) or any(parse_number(half) is not None for half in halves):
        return False
    caption = _CAPTION.fullmatch(text)
    if (caption and note_kind(caption[1]) == "metadata") or _DATE.match(text):
        return True
    broken = re.match(r"[\s\"]*[-+(\[.\d]|\s*\S+\s+\(?[-+]?\d*[.,]\d\S*$|\S+( [0-3])+ [0-3]$", text)
    return len(words) >= 2 or not (_PAULI_LIKE.search(text) or broken)
