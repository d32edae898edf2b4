"""Hamiltonian files."""

import json
import os
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse

from ..operators.hamiltonian import Hamiltonian, from_other_library, wire_order
from ..operators.paulis import MAX_TERMS
from . import text as _text
from .pauli_text import Parser
from .text import Line, quoted

_MAX_TEXT_BYTES = 2**24
_MAX_MATRIX_BYTES = 2**30
_COEFFICIENT_NAMES = re.compile(r"coef\w*|c|weights?|values?|amplitudes?|re|real\w*")
_STRING_NAMES = re.compile(r"pauli\w*|strings?|terms?|op|ops|operators?|labels?|words?")
_IMAGINARY_NAMES = re.compile(r"im|imag\w*")
_STRING = re.compile(r"\[?\s*(?:[IXYZ](?:_?\d+|\(\d+\))?[ *@]*)*\]?", re.IGNORECASE)
_PAULI_LIKE = re.compile(r"\b[XYZ]_?\(?\d|\b[IXYZ]+\w?[IXYZ]*\b|\[\]", re.IGNORECASE)
# A called or bracketed Pauli, or a string beside a number or a sign at the start of the line.
_TERM_LIKE = re.compile(
    r"""\b[IXYZ]\(|Identity\(|\[\]|\[[XYZ]\d
    |^\W*[\d.,eE+-]+\W*(?:[IXYZ]+\b|[XYZ]\d)
    |^\W*(?:[IXYZ]\d*\ ?)+[\s,;:"]*[-+*.\d]""",
    re.VERBOSE,
)


def read_hamiltonian(path: Any) -> Any:
    """Read a Hamiltonian, in any of the forms that docs/files.md lists.

    In a string such as ``XXIZ`` the leftmost letter is wire 0, like the leftmost bit of a state.

    Args:
        path: A file. An OpenFermion or Qiskit operator is converted instead.

    Returns:
        A PennyLane operator, or a dense or sparse matrix if the file holds one.
    """
    if (converted := from_other_library(path)) is not path:
        return converted
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"Expected a path, but got {type(path).__name__}.")
    path = Path(path)
    with path.open("rb") as file:
        head = file.read(6)
    with _text.reading(path):
        if head == b"\x93NUMPY" or (head.startswith(b"PK") and path.suffix.lower() != ".xlsx"):
            return _read_matrix(path)
        text, parser = _text.decode(_text.read_bytes(path, _MAX_TEXT_BYTES)), Parser()
        lines = _text.split_comments(text)[0]
        if lines and re.match(r"\s*(\{|\[\s*[\[{])", "".join(line for _, line in lines[:2])):
            _read_json(text, lines, parser)
        else:
            _read_lines(lines, parser)
        return _operator(parser)


def _read_matrix(path: Path) -> Any:
    try:
        if not zipfile.is_zipfile(path):
            matrix = np.load(path, mmap_mode="r", allow_pickle=False)
            size = matrix.nbytes
        else:
            with zipfile.ZipFile(path) as archive:
                size, names = sum(i.file_size for i in archive.infolist()), archive.namelist()
        if size > _MAX_MATRIX_BYTES:
            raise ValueError(
                f"its matrix is larger than the limit of {_MAX_MATRIX_BYTES >> 30} GiB."
            )
        if not zipfile.is_zipfile(path):
            matrix = np.array(matrix)
        elif "format.npy" in names:
            matrix = scipy.sparse.load_npz(path)
            getattr(matrix, "check_format", lambda: None)()
        elif len(names) == 1 and names[0].endswith(".npy"):
            with np.load(path, allow_pickle=False) as arrays:
                matrix = arrays[names[0]]
        else:
            raise ValueError(
                "it must hold one dense array, or a matrix from scipy.sparse.save_npz."
            )
    except (zipfile.BadZipFile, EOFError, KeyError, MemoryError) as error:
        raise ValueError(f"it is damaged ({error}).") from None
    Hamiltonian(matrix)
    return matrix


def _read_lines(lines: list[Line], parser: Parser) -> None:
    for k, line in enumerate(lines):
        if columns := _header(line):
            if terms := [above for above in lines[:k] if _row(above)]:
                raise ValueError(f"line {terms[0][0]}: a term stands above the header.")
            return _read_table(lines[k + 1 :], parser, *columns)
        if k > 20:
            break
    while lines and _is_title(lines[0][1]):
        if (
            "fermion" in lines[0][1].lower().replace("openfermion", "")
            and "operator" in lines[0][1].lower()
        ):
            raise ValueError(f"line {lines[0][0]}: map fermions to qubits first.")
        lines = lines[1:]
    if not lines:
        raise ValueError("it holds no terms.")
    if len(lines) > 2 * MAX_TERMS:
        raise ValueError(f"it has more than the limit of {MAX_TERMS:,} terms.")
    rows = [_row(line) for line in lines]
    # A table is known by a delimiter, or by a coefficient that follows its string.
    if not any(row and row[2] for row in rows):
        for (number, text), row in zip(lines, rows, strict=True):
            if row and row[1] and text.lstrip().startswith(row[1]):
                raise ValueError(
                    f"line {number}: {quoted(text)} is ambiguous. For a coefficient write "
                    f"'{row[0]} {row[1]}', and for a sum put spaces round the sign."
                )
        first = lines[0][0], re.sub(r"^\s*\w+\s*=", "", lines[0][1])
        return parser.add([(number, text.strip(" \t,;")) for number, text in (first, *lines[1:])])
    numbers = []
    for (number, text), row in zip(lines, rows, strict=True):
        if row is None:
            raise ValueError(
                f"line {number}: expected a number and a Pauli string, found {quoted(text)}."
            )
        numbers.append((number, row[0]))
        _add(parser, number, row[0], row[1])
    _text.check_decimal_marks(numbers, ";" if ";" in lines[0][1] else None)


def _row(line: Line) -> tuple[str, str, bool] | None:
    """A line's coefficient and string, and whether it can only be the row of a table."""
    text = line[1].strip(" \t,;")
    for delimiter in ";\t|,:":
        found = _text.cells((line[0], text), delimiter) if delimiter in line[1] else []
        for value, string in (found, found[::-1]) if len(found) == 2 else ():
            if _text.parse_number(value) is not None and _STRING.fullmatch(string):
                return value, string, delimiter != "\t" or "," in value or value != found[0]
        if len(found) == 1 and _text.parse_number(found[0]) is not None:
            return found[0], "", False if delimiter != ";" else "," in found[0]
    value, _, string = text.partition(" ")
    if _text.parse_number(value) is not None and _STRING.fullmatch(string := string.strip(" *+")):
        return value, string, "," in value
    string, _, value = text.rpartition(" ")
    if string.strip() and _STRING.fullmatch(string) and _text.parse_number(value) is not None:
        signed = value[0] in "+-" and any(character.isdigit() for character in string)
        return value, string.strip(" *"), not signed
    return None


def _header(line: Line) -> tuple[str | None, int, int, int | None, int] | None:
    """The delimiter, the columns of coefficient, string and imaginary part, and their number."""
    for delimiter in (*(d for d in ";\t|," if d in line[1]), None):
        names = [_text.column_name(cell) for cell in _text.cells(line, delimiter)]
        value, string, imaginary = (
            [k for k, name in enumerate(names) if pattern.fullmatch(name)]
            for pattern in (_COEFFICIENT_NAMES, _STRING_NAMES, _IMAGINARY_NAMES)
        )
        if len(value) == len(string) == 1 and delimiter:
            return delimiter, value[0], string[0], next(iter(imaginary), None), len(names)
    return None


def _read_table(
    lines: list[Line],
    parser: Parser,
    delimiter: str | None,
    value: int,
    string: int,
    imaginary: int | None,
    width: int,
) -> None:
    numbers = []
    for line in lines:
        row = _text.cells(line, delimiter)
        if len(row) > width:
            raise ValueError(f"line {line[0]}: it has {len(row)} cells, and the header {width}.")
        row += [""] * (width - len(row))
        if not row[string]:
            raise ValueError(
                f"line {line[0]}: the Pauli string is missing. Write I for a constant."
            )
        if imaginary is not None and abs(_coefficient(line[0], row[imaginary] or "0")) > 1e-12:
            raise ValueError(f"line {line[0]}: the coefficient is complex, so H is not Hermitian.")
        numbers.append((line[0], row[value]))
        _add(parser, line[0], row[value], row[string])
    _text.check_decimal_marks(numbers, delimiter)


def _is_title(text: str) -> bool:
    """Whether a line above the first term is prose, and not a broken term."""
    words = [w for w in re.findall(r"[^\W\d_]{3,}", text) if not _PAULI_LIKE.fullmatch(w)]
    # Two cells of which one is a number are a row, however broken the other is.
    halves = [half.strip(' "') for half in re.split(r"[,;\t]", text.strip(",;\t"), maxsplit=1)]
    if _TERM_LIKE.search(text) or any(_text.parse_number(half) is not None for half in halves):
        return False
    return len(words) >= 2 or not (_PAULI_LIKE.search(text) or re.match(r"[\s\"]*[-+(\[.\d]", text))


def _read_json(text: str, lines: list[Line], parser: Parser) -> None:
    # Comments are blanked, so that JSON's own messages give the right line.
    kept = dict(lines)
    source = "\n".join(
        line if n in kept or line.strip() == "," else ""
        for n, line in enumerate(text.split("\n"), 1)
    )
    data = json.loads(source, object_pairs_hook=tuple)
    while isinstance(data, tuple) and (
        inner := [v for k, v in data if re.fullmatch("terms|hamiltonian|paulis", k, re.IGNORECASE)]
    ):
        data = inner[0]
    position, number = 0, 1
    for index, entry in enumerate(data if isinstance(data, list | tuple) else [data], 1):
        if isinstance(data, list) and isinstance(entry, tuple):
            named = {_text.column_name(key): item for key, item in entry}
            entry = [
                v
                for p in (_STRING_NAMES, _COEFFICIENT_NAMES)
                for k, v in named.items()
                if p.fullmatch(k)
            ]
        if not isinstance(entry, list | tuple) or len(entry) != 2:
            raise ValueError(f"entry {index} is not a pair of a Pauli string and a coefficient.")
        first_is_string = isinstance(entry[0], str) and _text.parse_number(entry[0]) is None
        string, value = entry if first_is_string else entry[::-1]
        if isinstance(value, list) and len(value) == 2:
            value = complex(*value)
        if not isinstance(string, str):
            raise ValueError(f"entry {index} has no Pauli string.")
        found = max(source.find(f'"{string}"', position), position)
        position, number = found + 1, number + source.count("\n", position, found + 1)
        _add(parser, number, str(value).strip(), string)


def _coefficient(number: int, text: str) -> complex:
    value = _text.parse_number(text)
    if value is None or not np.isfinite(value):
        raise ValueError(f"line {number}: the coefficient {quoted(text)} is not a finite number.")
    return value


def _add(parser: Parser, number: int, value: str, string: str) -> None:
    parser.add([(number, string.strip() or "I")], _coefficient(number, value))


def _operator(parser: Parser) -> qml.operation.Operator:
    if not parser.terms:
        raise ValueError("it holds no terms.")
    if not parser.wires and not parser.identity:
        raise ValueError("it holds numbers, but no Pauli string.")
    wires = wire_order(parser.wires) or (0,)
    place = {wire: k for k, wire in enumerate(wires)}
    sentence = qml.pauli.PauliSentence(
        {
            qml.pauli.PauliWord(dict(sorted(word, key=lambda pair: place[pair[0]]))): value.real
            for word, value in parser.terms.items()
        }
    )
    # An identity on all the wires keeps the idle ones, which a state's bits count too.
    if not {wire for word in parser.terms for wire, _ in word} >= set(parser.wires):
        sentence.setdefault(qml.pauli.PauliWord({}), 0.0)
    return sentence.operation(wire_order=wires)
