"""Signals as CSV or TSV."""

import re
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
from numpy.typing import ArrayLike

from .._checks import MAX_SAMPLES, Array
from ..signal import Signal, count_states
from . import text as _text
from .records import SIGNAL_FORMAT, VERSION, check_version
from .text import Line, quoted

_REAL = "(?:x|re|real)"
_IMAG = "(?:y|im|imag|imaginary)"
_COUNT = "(?:n|num|counts?)?"
_ZEROS = f"{_COUNT}(?:0|zero|zeros|zeroes)(?:counts?)?"
_ONES = f"{_COUNT}(?:1|one|ones)(?:counts?)?"
_ROLES = {
    "time": r"t|tau|(?:evolution)?times?|timess?|powers?",
    "real": f"(?:z|mean)?{_REAL}(?:z|zt|part|mean)?",
    "imag": f"(?:z|mean)?{_IMAG}(?:z|zt|part|mean)?",
    "complex": r"z|zt|values?|signal",
    "shots": r"n|(?:n|num)?shots",
    "phase": r"phases?|phi|basis|quadrature",
    "mean": r"means?|expval|expectation",
    "zeros": _ZEROS,
    "ones": _ONES,
    "real zeros": f"{_COUNT}{_REAL}{_ZEROS}|{_ZEROS}{_REAL}",
    "real ones": f"{_COUNT}{_REAL}{_ONES}|{_ONES}{_REAL}",
    "imag zeros": f"{_COUNT}{_IMAG}{_ZEROS}|{_ZEROS}{_IMAG}",
    "imag ones": f"{_COUNT}{_IMAG}{_ONES}|{_ONES}{_IMAG}",
    "round": r"rounds?",
    "merged": r"merged",
    "backwards": r"backwards?",
    "trotter step": r"trotterstep",
    "truncation": r"truncation",
    "bra": r"bras?",
    "ket": r"kets?",
}
# The phase of a table's only column of values, and the columns that may stand beside it.
_ONE_PART = {"real": 0.0, "complex": 0.0, "imag": np.pi / 2}
_BESIDE = {
    *("time", "shots", "round", "merged", "backwards"),
    *("trotter step", "truncation", "bra", "ket"),
}
_RANGES = {name: (f"{name}_low", f"{name}_high") for name in ("window", "bounds")}
_TEXTS = ("origin", "bias_from")
_MARKS = ("real", "noisy")
_NUMBERS = (
    "depth",
    *sum(_RANGES.values(), ()),
    "precision",
    "bias",
    "step",
    "step_limit",
    "bias_order",
    "probe_norm",
)
# Without shots, means may be mitigated a little past ±1, but counts must not pass for means.
_LARGEST_MEAN = 1.5
# The header is looked for among this many lines.
_HEADER_LINES = 50
# A phase this close to π/2 is a rounded one, and is taken for the Y that it stands for.
_ROUNDED_PHASE = 1e-3


def to_text(signal: Signal, delimiter: str) -> str:
    """One row a circuit, below comments that hold the rest of the signal."""
    known = {name: getattr(signal, name, None) for name in _NUMBERS}
    for name, edges in _RANGES.items():
        known |= zip(edges, getattr(signal, name) or (), strict=False)
    known["integer_times"] = int(signal.integer_times)
    # Percent-encoding keeps an origin's delimiters, newlines and formulas from becoming cells.
    for name in _TEXTS:
        known[name] = quote(getattr(signal, name), safe=" ()", errors="backslashreplace") or None
    columns = {
        "time": signal.times,
        "phase": signal.phases,
        "shots": signal.shots,
        "mean": signal.means,
        "round": signal.rounds,
        "merged": signal.merged * 1,
        "backwards": signal.backwards * 1,
        "trotter_step": signal.steps,
    }
    if count_states(signal) > 1:
        columns |= {"bra": signal.bras, "ket": signal.kets}
    if signal.truncation.any():
        columns["truncation"] = signal.truncation
    known["sectors"] = "-".join(map(str, signal.sectors)) or None
    known |= {name: 1 for name in _MARKS if getattr(signal, name)}
    lines = [f"# {SIGNAL_FORMAT} version: {VERSION}"]
    lines += [f"# {name}: {value}" for name, value in known.items() if value is not None]
    lines.append(delimiter.join(columns))
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return "\n".join([*lines, *(delimiter.join(map(repr, row)) for row in rows)]) + "\n"


def from_text(text: str) -> Signal:
    lines, comments = _text.split_comments(text)
    if len(lines) > 2 * MAX_SAMPLES:
        raise ValueError(f"it has more than the limit of {2 * MAX_SAMPLES:,} rows.")
    known = _known(comments)
    table = _Table(lines, comments)
    times = table.numbers("time")
    roles = set(table.columns)
    if {"real zeros", "real ones", "imag zeros", "imag ones"} <= roles:
        parts = [table.outcomes(f"{part} ") for part in ("real", "imag")]
        rows = _paired(times, *zip(*parts, strict=True))
    elif {"phase", "zeros", "ones"} <= roles:
        rows = times, table.phases(), *table.outcomes("")
    elif {"phase", "mean"} <= roles:
        rows = times, table.phases(), *table.means(table.numbers("mean")[None])
    elif {"real", "imag"} <= roles or table.is_complex:
        if {"real", "imag"} <= roles:
            values = np.array([table.numbers("real"), table.numbers("imag")])
        else:
            values = table.numbers("complex").view(float).reshape(-1, 2).T
        shots, _ = table.means(values)
        rows = _paired(times, (shots, shots), values)
    elif len(alone := roles - _BESIDE) == 1 and alone <= _ONE_PART.keys() and table.all_known:
        # The other part was not measured, which is not to say that it is 0.
        part = alone.pop()
        phases = np.full(times.size, _ONE_PART[part])
        rows = times, phases, *table.means(table.numbers(part).real[None])
    else:
        raise ValueError(
            f"line {table.header}: beside the time, it needs real and imaginary columns, or "
            "x0, x1, y0 and y1 counts, or a phase or basis with zeros and ones or a mean. "
            f"It has only: {', '.join(table.columns)}."
        )
    if len({"bra", "ket"} & roles) == 1:
        raise ValueError(f"line {table.header}: a row's states need both a bra and a ket column.")
    names = {"round": "rounds", "merged": "merged", "backwards": "backwards"}
    names |= {"bra": "bras", "ket": "kets"}
    for role, name in names.items():
        if role in roles:
            known[name] = np.repeat(table.counts(role), rows[0].size // times.size)
    for role, name in {"trotter step": "steps", "truncation": "truncation"}.items():
        if role in roles and "version" in known:
            known[name] = table.numbers(role)
    if known.pop("version", None) is None and times.any():
        known.setdefault("depth", np.abs(times).max())
    return Signal(*rows, **known)


def _paired(times: Array, shots: ArrayLike, means: ArrayLike) -> tuple[Array, ...]:
    phases = np.tile([0.0, np.pi / 2], times.size)
    return np.repeat(times, 2), phases, np.ravel(shots, "F"), np.ravel(means, "F")


def _known(comments: list[Line]) -> dict[str, Any]:
    """What `to_text` put in comments. Other files' comments are only comments."""
    entries = {
        name: (n, value) for n, text in comments for name, _, value in [text.partition(": ")]
    }
    if (mark := f"{SIGNAL_FORMAT} version") not in entries:
        return {}
    version = entries[mark][1]
    check_version(int(version) if version.isdigit() else version, VERSION)
    known: dict[str, Any] = {name: unquote(entries.get(name, (0, ""))[1]) for name in _TEXTS}
    known["version"] = version
    if "sectors" in entries:
        if not re.fullmatch(r"\d{1,2}(-\d{1,2})*", labels := entries["sectors"][1]):
            raise ValueError(
                f"line {entries['sectors'][0]}: the sectors must be a number for each state, "
                "as in 0-0-1."
            )
        known["sectors"] = tuple(map(int, labels.split("-")))
    for name in {*_NUMBERS, "integer_times", *_MARKS} & set(entries):
        known[name] = _text.parse_number(entries[name][1])
        if known[name] is None:
            raise ValueError(f"line {entries[name][0]}: {name} is not a number.")
    for name, (low, high) in _RANGES.items():
        if low in known or high in known:
            known[name] = known.pop(low, None), known.pop(high, None)
    return known


class _Table:
    """The rows below a header, by the role of each column.

    Attributes:
        header: The header's line number.
    """

    def __init__(self, lines: list[Line], comments: list[Line]) -> None:
        if not lines:
            raise ValueError("it holds no rows.")
        for line in (
            lines[:_HEADER_LINES] + [c for c in reversed(comments) if c[0] < lines[0][0]][:1]
        ):
            if found := _roles(line):
                self.columns, delimiter, width = found
                self.header = line[0]
                self._names = _text.cells(line, delimiter)
                break
        else:
            delimiter = next((d for d in ";\t," if d in lines[0][1]), None)
            self.columns = {"time": 0, "real": 1, "imag": 2}
            width = 3
            self.header = 0
            self._names = []
            if not _all_numbers(lines[0], delimiter) or len(_text.cells(lines[0], delimiter)) != 3:
                raise ValueError(
                    f"line {lines[0][0]}: expected a header such as 'time,real,imag', or those "
                    f"three numbers, but found {quoted(lines[0][1])}."
                )
        self._lines = []
        self._rows = []
        for line in lines:
            row = _text.cells(line, delimiter)
            if line[0] > self.header:
                if len(row) > width:
                    raise ValueError(f"line {line[0]}: it has {len(row)} cells, not {width}.")
                self._lines.append(line[0])
                self._rows.append(row + [""] * (width - len(row)))
            elif len(row) > 2 and line[0] < self.header and _all_numbers(line, delimiter):
                raise ValueError(
                    f"line {line[0]}: a row of data stands above the header. Move it below, or "
                    "begin its line with #."
                )
        if self.header and self._rows and _text.is_units(self._rows[0]):
            self._skip_units()
        if not self._rows:
            raise ValueError("it holds no rows below its header.")
        every = (cell for role in self.columns for cell in self._cells(role))
        _text.check_decimal_marks(
            (c for c in every if _text.parse_number(c[1]) is not None), delimiter
        )

    @property
    def is_complex(self) -> bool:
        """Whether a column of values is written with imaginary parts."""
        cells = self._cells("complex") if "complex" in self.columns else []
        return any(isinstance(_text.parse_number(text), complex) for _, text in cells)

    @property
    def all_known(self) -> bool:
        """Whether each named column of numbers has a role. If not, a part may be among them."""
        others = [
            k for k, name in enumerate(self._names) if name and k not in self.columns.values()
        ]
        return all(_text.parse_number(self._rows[0][k]) is None for k in others)

    def _skip_units(self) -> None:
        number = self._lines.pop(0)
        units = self._rows.pop(0)
        if any(re.search(r"(?i)deg|°|%|\bpi\b|π", units[k]) for k in self.columns.values()):
            raise ValueError(f"line {number}: phases must be in radians, and means not in percent.")

    def numbers(self, role: str) -> Array:
        values = []
        for number, text in self._cells(role):
            value = _text.parse_number(text)
            if value is None or not abs(value) < np.inf or (value.imag and role != "complex"):
                raise ValueError(
                    f"line {number}: the {role} {quoted(text)} is not a finite number."
                )
            values.append(complex(value) if role == "complex" else value.real)
        return np.array(values)

    def counts(self, role: str) -> Array:
        values = self.numbers(role)
        grouped = np.array([_text.looks_grouped(text) for _, text in self._cells(role)])
        wrong = grouped | (values < 0) | (values != np.round(values))
        self._refuse(wrong, f"the {role} must be a whole number, with no thousands separator")
        return values

    def phases(self) -> Array:
        names = [_text.column_name(text) for _, text in self._cells("phase")]
        real, imag = (np.array([bool(re.fullmatch(p, n)) for n in names]) for p in (_REAL, _IMAG))
        if (real | imag).any():
            self._refuse(~(real | imag), "the basis must be X or Y")
            return imag * np.pi / 2
        phases = self.numbers("phase")
        self._refuse(np.abs(phases) > 4 * np.pi, "the phase must be in radians")
        if set(phases) == {0, 1}:
            self._refuse(phases == 1, "a phase of 1 is ambiguous. Write X and Y, or 0 and 1.5708")
        return np.where(np.abs(phases - np.pi / 2) < _ROUNDED_PHASE, np.pi / 2, phases)

    def outcomes(self, prefix: str) -> tuple[Array, Array]:
        """Shots and means from counts of zeros and ones."""
        zeros = self.counts(f"{prefix}zeros")
        ones = self.counts(f"{prefix}ones")
        self._refuse(zeros + ones == 0, "both counts are 0, so there is no shot")
        return zeros + ones, (zeros - ones) / (zeros + ones)

    def means(self, values: Array) -> tuple[Array, Array]:
        """The shots behind columns of means, which are 0 if unknown, and the first column."""
        sizes = np.abs(values).max(axis=0)
        if "shots" in self.columns:
            shots = self.counts("shots")
            self._refuse((sizes > 1 + 1e-9) & (shots > 0), "a mean of shots must lie in [-1, 1]")
            return shots, values[0]
        self._refuse(sizes > _LARGEST_MEAN, "a mean must lie in [-1, 1]")
        single = (np.abs(values) == 1)[:, self.numbers("time") != 0].all()
        return np.full(sizes.size, int(single)), values[0]

    def _cells(self, role: str) -> list[Line]:
        column = self.columns[role]
        return [(number, row[column]) for number, row in zip(self._lines, self._rows, strict=True)]

    def _refuse(self, wrong: Array, cause: str) -> None:
        if wrong.any():
            raise ValueError(f"line {self._lines[int(wrong.argmax())]}: {cause}.")


def _roles(line: Line) -> tuple[dict[str, int], str | None, int] | None:
    """If the line is a header: each role's column, the delimiter and the number of columns."""
    for delimiter in (*(d for d in ";\t,|" if d in line[1]), None):
        names = [_text.column_name(cell) for cell in _text.cells(line, delimiter)]
        found = [
            (role, k)
            for k, name in enumerate(names)
            for role in _ROLES
            if re.fullmatch(_ROLES[role], name)
        ]
        roles = [role for role, _ in found]
        if "time" in roles and len(roles) > max(1, len(names) / 2 * (delimiter is None)):
            if twice := [role for role in roles if roles.count(role) > 1]:
                raise ValueError(
                    f"line {line[0]}: two columns could be the {twice[0]}. Remove or rename one."
                )
            return dict(found), delimiter, len(names)
    return None


def _all_numbers(line: Line, delimiter: str | None) -> bool:
    return all(_text.parse_number(cell) is not None for cell in _text.cells(line, delimiter))
