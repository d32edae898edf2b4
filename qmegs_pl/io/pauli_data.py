"""Pauli terms as nested data: JSON, or what Python prints. Nothing is evaluated."""

import ast
import json
import re
import warnings

from .pauli_text import is_string
from .terms import Fields, Terms, number, on_qubits, refuse, role
from .text import Line, column_name, quoted

START = re.compile(
    r"""\s*(?: \w+\s*=\s*[\[{](?![XYZ]\d) | \{ | \[\s*(?:[\[{("']|$)
    | (?:\w+\s*=\s*)?[\w.]*(?:PauliOp|PauliOperator|PauliSumOp|PauliSum|PauliList|array)[.(] )""",
    re.VERBOSE,
)
_HOLDERS = re.compile(
    r"h|data|(?:qubit|pauli)?(?:hamiltonian|op|operator|observable|sum|list)"
    r"|(?:pauli|hamiltonian)?(?:terms|paulis|strings)"
)
# Calls that only wrap their first argument.
_WRAPPERS = re.compile(
    r"array|float\d*|complex\d+|int\d+|str_|frozenset|from_list|LinearDict|PauliSum|Pauli|PauliList"
    r"|LineQubit|QubitPauliOperator"
)


def read_data(text: str, lines: list[Line], terms: Terms) -> str:
    """Read the terms in these lines of the text, and return the layout's name."""
    # A # may stand inside a string, so lines are taken whole. Those left out keep their place.
    kept = dict(lines)
    raw = [line.strip() for line in text.split("\n")]
    first, start = lines[0]
    raw[first - 1] = raw[first - 1][raw[first - 1].find(start.strip()) :]
    source = "\n".join(t if n in kept or t == "," else "" for n, t in enumerate(raw, 1))
    try:
        data = json.loads(source, object_pairs_hook=_from_json)
        layout = "JSON"
    except json.JSONDecodeError as error:
        data = _from_python(source, error)
        layout = "Python's printed form"
    _Walk(source, terms).read(data)
    return layout


def _from_json(pairs: list[tuple[object, object]]) -> object:
    """An object's fields, or what one of Cirq's objects stands for."""
    match dict(pairs):
        case {"cirq_type": "PauliSum", "items": items}:
            return items
        case {"cirq_type": "complex", "real": real, "imag": imag}:
            return [real, imag]
        case {"cirq_type": "LineQubit", "x": qubit}:
            return qubit
        case {"cirq_type": "NamedQubit", "name": name}:
            return [name, []]
        case {"cirq_type": "GridQubit", "row": row, "col": column}:
            return ["q", [row, column]]
        case {"cirq_type": "_PauliX" | "_PauliY" | "_PauliZ" as name, "exponent": 1}:
            return name[-1]
    return Fields(pairs)


def _from_python(source: str, as_json: json.JSONDecodeError) -> object:
    try:
        with warnings.catch_warnings(action="ignore"):
            statements = ast.parse(source).body
    except (SyntaxError, MemoryError) as error:
        if source.lstrip()[0] in "[{" and "'" not in source and "(" not in source:
            refuse(as_json.lineno, f"it is broken JSON ({as_json.msg}), or cut short")
        refuse(
            getattr(error, "lineno", None) or 1,
            "it is not valid JSON or Python, so it may be broken, or cut short",
        )
    named = []
    values = []
    for statement in statements:
        match statement:
            case ast.Assign(targets=[ast.Name(id=name)], value=value):
                named.append((name, _literal(value)))
            case ast.Expr(value=value) if not named:
                values.append(_literal(value))
            case _:
                refuse(statement.lineno, "expected a list, a dictionary or an operator")
    if values:
        named.append(("terms", values[0] if len(values) == 1 else values))
    return named[0][1] if len(named) == 1 else Fields(named)


def _literal(node: ast.expr) -> object:
    match node:
        case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Set(elts=items):
            return [_literal(item) for item in items]
        case ast.Dict(keys=keys, values=values):
            pairs = zip(keys, values, strict=True)
            return Fields((key and _literal(key), _literal(value)) for key, value in pairs)
        case ast.Name(id=name) | ast.Attribute(attr=name):
            return name
        case ast.Subscript(value=ast.Name(id=name), slice=index):
            # tket prints Z on qubit 0 of the register q as Zq[0].
            at = _literal(index)
            return [[name[1:], at if isinstance(at, list) else [at]], name[0]]
        case ast.Call():
            return _call(node)
        case ast.Constant(value=value) if value is ...:
            refuse(node.lineno, "the '...' stands for terms left out. Print to_list() instead")
    try:
        return ast.literal_eval(node)
    except ValueError:
        refuse(node.lineno, f"{quoted(ast.unparse(node))} is not a number or a Pauli string")


def _call(node: ast.Call) -> object:
    name = str(_literal(node.func))
    given = [_literal(argument) for argument in node.args]
    named = [(k.arg, _literal(k.value)) for k in node.keywords if k.arg != "dtype"]
    if name == "SparsePauliOp":
        return Fields([*zip(("labels", "coeffs", "more"), given, strict=False), *named])
    if name in ("PauliSumOp", "from_sparse_list"):
        named = [("scale" if key == "coeff" else key, value) for key, value in named]
        keys = ("terms", "scale" if name == "PauliSumOp" else "num_qubits", "more")
        return Fields([*zip(keys, given, strict=False), *named])
    if name in ("GridQubit", "NamedQubit"):
        return ["q", given] if name == "GridQubit" else [*given, []]
    if not _WRAPPERS.fullmatch(name) or len(given) > 1 or named:
        refuse(node.lineno, f"{quoted(name)} is not a known form of Pauli terms")
    return given[0] if given else []


class _Walk:
    """Finds the terms in nested data, and the line that each stands on."""

    def __init__(self, source: str, terms: Terms) -> None:
        self._source = source
        self._terms = terms
        self._position = 0
        self._line = 1
        self._quote = max("\"'", key=source.count)

    def read(self, data: object) -> None:
        if isinstance(data, Fields):
            self._object(data)
        elif isinstance(data, str):
            self._terms.add([(self._find(data), data)])
        elif not isinstance(data, list):
            refuse(self._line, f"expected terms, but found {quoted(str(data))}")
        elif len(data) == 2 and (_are_strings(data[0]) or _are_strings(data[1])):
            strings, values = data if _are_strings(data[0]) else data[::-1]
            self._parallel([("labels", strings), ("coefficients", values)])
        else:
            for entry in data:
                self._entry(entry)

    def _object(self, fields: Fields) -> None:
        columns = [(key, value) for key, value in fields if role(key) and isinstance(value, list)]
        holders: list = [
            (key, value)
            for key, value in fields
            if _HOLDERS.fullmatch(column_name(str(key)))
            and (isinstance(value, list | Fields) or (isinstance(value, str) and _is_sum(value)))
        ]
        if {"string", "coefficient"} <= {role(key) for key, _ in columns}:
            # A flat list of qubits names the register, and is no column.
            taken = [c for c in columns if role(c[0]) != "qubits" or _is_nested(c[1])]
            self._parallel(taken)
        elif taken := sorted(holders, key=lambda holder: holder[0] == "h")[:1]:
            self.read(taken[0][1])
        for key, value in fields:
            if any(value is used for _, used in taken):
                continue
            if not taken and (
                not isinstance(key, str) or is_string(key) or number(key) is not None
            ):
                self._entry([key, value])
            else:
                position = max(self._source.find(f"{self._quote}{key}{self._quote}"), 0)
                self._terms.note(1 + self._source.count("\n", 0, position), key, value)

    def _parallel(self, columns: list) -> None:
        sizes = {key: len(v) if isinstance(v, list) else 1 for key, v in columns}
        if len(set(sizes.values())) > 1 or not all(isinstance(v, list) for _, v in columns):
            refuse(self._line, f"the lists must be equally long, but their lengths are {sizes}")
        keys, lists = zip(*columns, strict=True)
        for row in zip(*lists, strict=True):
            self._entry(Fields(zip(keys, row, strict=True)))

    def _entry(self, entry: object) -> None:
        match entry:
            case Fields([(str(key), value)]) if is_string(key):
                self._entry([key, value])
            case Fields():
                strings = [value for key, value in entry if role(key) == "string"]
                self._terms.record(self._find(*strings), entry)
            case [str(string), list(qubits), value] | [value, str(string), list(qubits)]:
                line = self._find(string)
                self._terms.term(line, on_qubits(line, string, qubits), value)
            case [str(string), real, imag]:
                self._terms.term(self._find(string), string, [real, imag])
            case [first, second]:
                word, value = (first, second) if number(first) is None else (second, first)
                self._terms.term(self._find(word), word, value)
            case _:
                refuse(self._line, f"{quoted(str(entry))} is not a Pauli string and a coefficient")

    def _find(self, string: object = None, *_: object) -> int:
        """The line of a string's next occurrence."""
        if isinstance(string, str):
            found = self._source.find(f"{self._quote}{string}{self._quote}", self._position)
            if found >= 0:
                self._line += self._source.count("\n", self._position, found + 1)
                self._position = found + 1
        return self._line


def _are_strings(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(v, str) and is_string(v) for v in value)


def _is_nested(values: list) -> bool:
    return any(isinstance(value, list) for value in values)


def _is_sum(text: str) -> bool:
    return bool(re.search(r"\d[\s)*\[(]*[IXYZ]|^\s*[XYZ]\d", text))
