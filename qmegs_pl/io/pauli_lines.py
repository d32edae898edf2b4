"""Pauli terms as lines of text. Each layout's function reads all the lines, or declines them."""

import re
from itertools import groupby

from ..operators.paulis import MAX_TERMS
from . import pauli_data
from . import text as _text
from .pauli_text import NUMBER, is_string
from .terms import Terms, note_kind, refuse, role
from .text import UNSIGNED, Line, parse_number, quoted
from .titles import below_titles, take_note

_STRING = re.compile(r"\[?\s*(?:[IXYZ](?:_?\d+|\(\d+\))?[ *@]*)*\]?", re.IGNORECASE)
_COMPLEX = re.compile(rf"\(?[-+]?{UNSIGNED}(?: *[-+] *{UNSIGNED}[ij])?\)?")
_LONE = re.compile(rf"[-+]?(?:{NUMBER}|\([-+]?{UNSIGNED}\))")
_RULE = re.compile(r"(?=.*[-=]{3})[-=\s|:+,;]+")
_OBSERVABLE = re.compile(r"<SparseObservable with (\d+) terms? on (\d+) qubits?:(.*)>")
# How many lines of titles may stand above a table's header.
_TITLES = 21


def read_text(text: str, lines: list[Line], terms: Terms) -> str:
    """Read the terms, and return the layout's name."""
    lines = [line for line in lines if not _RULE.fullmatch(line[1])]
    if _table(lines, terms):
        return "a table"
    if not (lines := below_titles(lines, terms)):
        raise ValueError("it holds no terms.")
    is_data = pauli_data.START.match(lines[0][1])
    fits = len(lines) <= 3 * MAX_TERMS
    if fits and _parallel(lines, terms):
        return "parallel lists"
    if is_data:
        return pauli_data.read_data(text, lines, terms)
    if not fits:
        raise ValueError(f"it has more than the limit of {MAX_TERMS:,} terms.")
    lines = [(n, t.strip(" \t")) for n, t in lines if not take_note((n, t), terms)]
    if not lines:
        raise ValueError("it holds no terms.")
    # Whole numbers at the top are counts, unless a layout that needs every line explains them.
    for start in (0, _leading_counts(lines)):
        if layout := next((name for name, read in _RIGID if read(lines[start:], terms)), None):
            break
    else:
        layout = "rows" if _rows(lines[start:], terms) else "a sum"
        if layout == "a sum":
            _sum(lines[start:], terms)
    _check_counts(lines[:start], terms)
    return layout


def _table(lines: list[Line], terms: Terms) -> bool:
    """Named columns, as in 'pauli,coefficient'."""
    for k, line in enumerate(lines[:_TITLES]):
        if pauli_data.START.match(line[1]):
            break
        if header := _header(line):
            if above := below_titles(lines[:k], terms):
                refuse(above[0][0], "a term or a number stands above the header")
            _cells(lines[k + 1 :], terms, *header)
            return True
    return False


def _header(line: Line) -> tuple[str | None, list[str]] | None:
    for delimiter in (*(d for d in ";\t|," if d in line[1]), None):
        names = _text.cells(line, delimiter)
        roles = [None if re.search("[{=:]", name) else role(name) for name in names]
        # Spaces also stand inside strings, so two columns apart by spaces are read as plain rows.
        apart = delimiter or (len(roles) > 2 and all(roles))
        if roles.count("coefficient") == roles.count("string") == 1 and apart:
            return delimiter, names
    return None


def _cells(lines: list[Line], terms: Terms, delimiter: str | None, names: list[str]) -> None:
    roles = [role(name) for name in names]
    numbers = []
    for line in lines:
        row = _text.cells(line, delimiter)
        if len(row) > len(names) or (len(row) < len(names) and not delimiter):
            refuse(line[0], f"it has {len(row)} cells, and the header {len(names)}")
        row += [""] * (len(names) - len(row))
        string = row[roles.index("string")]
        value = row[roles.index("coefficient")]
        if line is lines[0] and not is_string(string or "-") and _text.is_units(row):
            continue
        if not string:
            refuse(line[0], "the Pauli string is missing. Write I for a constant")
        numbers.append((line[0], value))
        if not is_string(string) and note_kind(string) in ("constant", "nuclear"):
            terms.note(line[0], string, terms.coefficient(line[0], value))
        else:
            terms.record(line[0], zip(names, row, strict=True))
    _text.check_decimal_marks(numbers, delimiter)


def _parallel(lines: list[Line], terms: Terms) -> bool:
    """All the strings and then all the coefficients, or the other way round."""
    items = []
    for number, text in lines:
        name, text = re.fullmatch(r"(?:([a-zA-Z_ ]+)(?:[:=,;\t]|$))?(.*)", text).groups()  # type: ignore[union-attr]
        text = (text if not name or role(name) else f"{name},{text}").strip(" \t[],;")
        strings = re.split(r"\s*[,;\t]\s*" if re.search(r"[,;\t\d]", text) else r"\s+", text)
        if not _COMPLEX.sub("", text).strip(" \t,;"):
            items += [(False, number, value) for value in _COMPLEX.findall(text)]
        elif all(is_string(string.strip("'\"")) for string in strings):
            items += [(True, number, string.strip("'\"")) for string in strings]
        else:
            return False
    blocks = [list(block) for _, block in groupby(items, lambda item: item[0])]
    if len(blocks) != 2 or min(map(len, blocks)) < 2 or blocks[0][-1][1] == blocks[1][0][1]:
        return False
    values, labels = sorted(blocks)
    if len(values) != len(labels):
        refuse(items[-1][1], f"there are {len(labels)} strings, but {len(values)} coefficients")
    for (_, number, label), (_, _, value) in zip(labels, values, strict=True):
        terms.term(number, label, value)
    return True


def _alternating(lines: list[Line], terms: Terms) -> bool:
    """Strings and coefficients on alternate lines."""
    lines = [(number, text.strip(' \t,;:"')) for number, text in lines]
    # One whole number above decimals may be a count, in a file that has lost its last line.
    counts = {str(len(lines) // 2), str(len(lines[-1][1]))} - {"1"}
    if lines[0][1] in counts and any("." in text for _, text in lines):
        return False
    for strings, values in ((lines[::2], lines[1::2]), (lines[1::2], lines[::2])):
        if len(strings) == len(values) and all(
            is_string(string) and parse_number(value) is not None
            for (_, string), (_, value) in zip(strings, values, strict=True)
        ):
            _text.check_decimal_marks(values, None)
            for (number, string), (_, value) in zip(strings, values, strict=True):
                terms.term(number, string, value)
            return True
    return False


def _quest(lines: list[Line], terms: Terms) -> bool:
    """A coefficient, and then 0, 1, 2 or 3 for I, X, Y or Z on each qubit in turn."""
    rows = [text.split() for _, text in lines]
    width = len(rows[0])
    if not all(len(r) == width > 1 and {*r[1:]} <= {*"0123"} for r in rows):
        return False
    if any(parse_number(row[0]) is None for row in rows):
        return False
    matrix = [[parse_number(cell) for cell in row] for row in rows]
    if matrix == [[*column] for column in zip(*matrix, strict=True)]:
        refuse(
            lines[0][0],
            "it is ambiguous: these numbers could be QuEST's codes, or a matrix. Save a matrix "
            "as .npy, or write the Pauli letters",
        )
    if not any(any(row[1:]) for row in matrix):
        return False
    _text.check_decimal_marks([(n, row[0]) for (n, _), row in zip(lines, rows, strict=True)], None)
    for (number, _), (value, *codes) in zip(lines, rows, strict=True):
        terms.term(number, "".join("IXYZ"[int(code)] for code in codes), value)
    return True


def _qiskit_sum(lines: list[Line], terms: Terms) -> bool:
    """The sum inside a printed SparseObservable or SummedOp."""
    text = "\n".join(text for _, text in lines)
    if found := _OBSERVABLE.fullmatch(text):
        terms.note(lines[0][0], "terms", found[1])
        terms.note(lines[0][0], "qubits", found[2])
        inner = found[3]
    elif found := re.fullmatch(r"SummedOp\(\[(.*)\](?:,\s*abelian=\w+)?\)", text, re.DOTALL):
        inner = found[1]
    else:
        return False
    parts = zip(lines, inner.split("\n"), strict=False)
    _sum([(n, part) for (n, _), part in parts if part.strip()] or lines, terms)
    return True


def _rows(lines: list[Line], terms: Terms) -> bool:
    """A term a line, known by a delimiter or by a coefficient that follows its string."""
    rows = [_row(line) for line in lines]
    if not any(row and row[2] for row in rows):
        return False
    numbers = []
    lone = []
    for (number, text), row in zip(lines, rows, strict=True):
        if row is None:
            refuse(number, f"expected a number and a Pauli string, found {quoted(text)}")
        numbers.append((number, row[0]))
        if row[1]:
            terms.term(number, row[1], row[0])
        else:
            lone.append((number, row[0].replace(",", ".")))
    _text.check_decimal_marks(numbers, ";" if ";" in lines[0][1] else None)
    _lone_numbers(lone, lines, terms)
    return True


def _row(line: Line) -> tuple[str, str, bool] | None:
    """A line's coefficient and string, and whether it can only be the row of a table."""
    text = line[1].strip(" \t,;")
    for delimiter in ";\t|,:":
        found = _text.cells((line[0], text), delimiter) if delimiter in line[1] else []
        for value, string in (found, found[::-1]) if len(found) == 2 else ():
            if parse_number(value) is not None and _STRING.fullmatch(string):
                return value, string, delimiter != "\t" or "," in value or value != found[0]
        if len(found) == 1 and parse_number(found[0]) is not None:
            return found[0], "", False if delimiter != ";" else "," in found[0]
    value, _, string = text.partition(" ")
    if parse_number(value) is not None and _STRING.fullmatch(string := string.strip(" *+")):
        return value, string, "," in value
    string, _, value = text.rpartition(" ")
    if string.strip() and _STRING.fullmatch(string) and parse_number(value) is not None:
        signed = value[0] in "+-" and any(character.isdigit() for character in string)
        return value, string.strip(" *"), not signed
    return None


def _sum(lines: list[Line], terms: Terms) -> None:
    """Terms joined by signs, or by nothing but a new line."""
    for number, text in lines:
        if (row := _row((number, text))) and row[1] and text.startswith(row[1]):
            refuse(
                number,
                f"{quoted(text)} is ambiguous. For a coefficient write '{row[0]} {row[1]}', and "
                "for a sum put spaces round the sign",
            )
    lines = [(number, text.strip(" \t,;")) for number, text in lines]
    parts = _statements(lines)
    lone = []
    _check_breaks(parts, lines)
    for part in parts:
        if len(parts) > 1 and len(part) == 1 and _LONE.fullmatch(part[0][1]):
            lone += part
        else:
            terms.add(part)
    _lone_numbers(lone, lines, terms)


def _check_breaks(parts: list[list[Line]], lines: list[Line]) -> None:
    """Refuse half a term beside a break that no sign joins, or in OpenFermion's form."""
    whole = "\n".join(text for _, text in lines)
    weighted = re.search(r"(?:^|[-+*\s]|(?<!\w)\()\.?\d", whole)
    starts = {part[0][0] for part in parts[1:]}
    ends = {part[-1][0] for part in parts[:-1]}
    bracketed = re.search(r"[\dj)] \[[XYZ]\d", whole)
    has_constant = "[]" in whole
    for number, text in lines:
        term = text.strip(" +")
        at_break = number in starts or number in ends
        begins_bare = number in starts and re.match(r"(?i)[IXYZ](?!.*\* *[-(.\d])", text)
        alone = is_string(term) and (at_break or (bracketed and term.startswith("[")))
        if weighted and term and (begins_bare or (alone and not text.startswith("+ "))):
            refuse(number, f"{quoted(text)} has no coefficient. Write 1 before it")
        half = (number in starts) != (number in ends) and lines[0][0] < number < lines[-1][0]
        if _LONE.fullmatch(term) and (half or (bracketed and has_constant)):
            refuse(number, f"{quoted(text)} has no Pauli string. Write I for a constant")
        if text == "-" or (lines[1:] and re.match(rf"[-+]?{UNSIGNED}\s+[-+]\.?\d", term)):
            refuse(number, f"{quoted(text)} is ambiguous: a lone sign, or two numbers in a row")


def _statements(lines: list[Line]) -> list[list[Line]]:
    """The lines, in groups that an operator or a bracket joins."""
    groups: list[list[Line]] = []
    depth = 0
    last = ""
    for number, text in lines:
        if not (groups and (depth > 0 or last in "+-*@" or re.match(r"[*@]|[-+] |\+\D", text))):
            groups.append([])
        groups[-1].append((number, text))
        depth += sum(map(text.count, "([")) - sum(map(text.count, ")]"))
        last = text[-1:]
    return groups


def _lone_numbers(lone: list[Line], lines: list[Line], terms: Terms) -> None:
    """Add a number that stands alone, if it can only be the constant.

    Among labels such as XXIZ the constant has a label too, so a number below them has lost its own.
    """
    for line in lone if terms.wires or terms.identity else ():
        if len(lone) > 1 or frozenset() in terms.terms or (terms.label and line[0] != lines[0][0]):
            refuse(line[0], f"{quoted(line[1])} has no Pauli string. Write I for a constant")
    for line in lone:
        terms.add([line])


def _leading_counts(lines: list[Line]) -> int:
    """How many lines at the top hold nothing but one or two whole numbers."""
    count = 0
    while count < min(2, len(lines) - 1) and re.fullmatch(
        r"\d+([\s,;]+\d+)?[,;]*", lines[count][1]
    ):
        count += 1
    return 0 if re.match(r"[-+] ", lines[count][1]) or re.match(r"\d+,\d", lines[0][1]) else count


def _check_counts(lines: list[Line], terms: Terms) -> None:
    counts = [(number, int(cell)) for number, text in lines for cell in re.findall(r"\d+", text)]
    # Where the constant needs no string of its own, a single number could be that.
    clear = len(counts) > 1 or terms.label or frozenset() in terms.terms
    for number, count in counts:
        if not clear or count not in (terms.n_qubits, terms.n_read):
            refuse(
                number,
                f"{count} is ambiguous, with {terms.n_read} terms on {terms.n_qubits} qubits. For "
                f"a constant write '{count} I', and for a count a name, as in 'qubits: {count}'",
            )


_RIGID = (
    ("alternate lines", _alternating),
    ("QuEST's codes", _quest),
    ("Qiskit's sum", _qiskit_sum),
)
