"""The check that every layout of Pauli terms shares: nothing in a file may go unaccounted for."""

import re
from collections.abc import Hashable, Iterable
from typing import NoReturn

import numpy as np
import pennylane as qml

from ..operators.hamiltonian import FROM_LABELS, MAX_WIRES, wire_order
from .pauli_text import Parser
from .text import column_name, parse_number, quoted


class Fields(tuple[tuple[object, object], ...]):
    """The keys and values of a JSON object or a table's row, with repeated keys kept."""


_COUNT = "(?:n|no|num|number)(?:of)?"
#: What each name of a column, or of a key in a term, stands for.
_ROLES = {
    "coefficient": r"(?:pauli|term)?coef\w*|c|weights?|values?|amplitudes?|re|real\w*",
    "imaginary": r"(?:coef[a-z]*?)?(?:im|imag\w*)",
    "string": r"pauli\w*|strings?|terms?|op|ops|operators?|(?:term)?labels?|words?",
    "qubits": r"qubits?|wires?|sites?|indices|qubitindices|targets|support",
}
#: What each name of an entry beside the terms stands for. The first match counts.
_NOTES = {
    "qubits": rf"(?:{_COUNT})?(?:qubits|wires)|qubit(?:count|num|number)|nq|nqubit",
    "terms": rf"(?:{_COUNT})?(?:pauli)?(?:terms|strings|paulis)|termcount",
    "constant": r"(?:energy|constant|identity)?(?:const|constant|offset|shift|identity)"
    r"(?:term|coef\w*|energy|value)?",
    "nuclear": r"e(?:nuc|core)|nuc(?:lear)?(?:rep|repulsion)?(?:energy)?|(?:frozen)?coreenergy",
    "doubtful": r".*(?:const|offset|shift|nuc|repuls|scale|factor|identity|coef|coreen).*",
    "metadata": r"""
        [jhgutrnlk]?|[jh][xyz]|mu|delta|gamma|lambda|energies|no|id|idx|row|rank|size|unnamed\d*|abs\w*|magnitude|norm
        |(?:e|energy)?(?:r?hf|scf|fci|ccsd|cisd|mp2|vqe)(?:energy)?
        |.*(?:name|title|model|molec|formula|basis|geom|coord|atom|bond|distance|length|angstrom
        |charge|multiplicity|spin|elec|particle|orb|site|mapp|encod|order|endian|unit|version
        |schema|format|date|time|creat|generat|export|author|source|method|comment|descr|note|seed
        |index|group|hartreefock|exact|ground|reference|eigen|state|field|coupling|lattice|boundar
        |periodic|param|meta|info|setting|toler|thresh|cutoff|symmetr|taper|frozen|active
        |representation|type|error|std|uncert).*""",
}
_PAULI = re.compile(r"\s*(?:[IXYZ]{2,}|(?:[IXYZ]_?\d+[ *]*)+)\s*")


def role(name: object) -> str | None:
    return _lookup(_ROLES, name)


def note_kind(name: object) -> str | None:
    return _lookup(_NOTES, name)


def _lookup(patterns: dict[str, str], name: object) -> str | None:
    short = column_name(str(name))
    return next((k for k, p in patterns.items() if re.fullmatch(p, short, re.VERBOSE)), None)


def number(value: object) -> complex | None:
    """A number, its text, or its real and imaginary parts as a pair or an object. Else None."""
    if isinstance(value, Fields):
        named = {role(key): part for key, part in value if key != "__complex__"}
        whole = set(named) <= {"coefficient", "imaginary"}
        value = [named.get("coefficient"), named.get("imaginary", 0)] if whole else None
    if isinstance(value, list) and len(value) == 2:
        real, imag = (None if isinstance(part, list) else number(part) for part in value)
        return None if real is None or imag is None else real + 1j * imag
    if isinstance(value, str):
        return parse_number(value.strip())
    return value if isinstance(value, int | float | complex) and type(value) is not bool else None


def refuse(line: int, cause: str) -> NoReturn:
    raise ValueError(f"line {line}: {cause}.")


class Terms(Parser):
    """A file's terms, and what it says beside them."""

    def __init__(self) -> None:
        super().__init__()
        self._notes: list[tuple[int, str, str, complex]] = []
        self._blank: tuple[int, complex] | None = None

    @staticmethod
    def coefficient(line: int, value: object) -> complex:
        found = number(value)
        if found is None or not np.isfinite(complex(found)):
            refuse(line, f"the coefficient {quoted(str(value))} is not a finite number")
        return found

    def term(self, line: int, string: object, value: object) -> None:
        """Add a Pauli string, as text or as a list of (qubit, letter), with its coefficient."""
        coefficient = self.coefficient(line, value)
        if isinstance(string, list):
            factors = [string] if string and isinstance(string[-1], str) else string
            self.add_word(line, [_factor(line, factor) for factor in factors], coefficient)
        elif isinstance(string, str) and number(string) is None:
            self.add([(line, string.strip() or "I")], coefficient)
            self._blank = self._blank if string.strip() else (line, coefficient)
        else:
            refuse(line, f"there is no Pauli string in {quoted(str(string))}")

    def record(self, line: int, fields: Iterable[tuple[object, object]]) -> None:
        """Add a term whose parts are named."""
        parts: dict[str, object] = {}
        for key, value in fields:
            if (name := role(key)) in parts:
                refuse(line, f"{quoted(str(key))} is a second candidate for the {name}")
            elif name:
                parts[name] = value
            else:
                self._describes(line, key, value)
        if not {"string", "coefficient"} <= set(parts):
            refuse(line, "a term needs a Pauli string and a coefficient")
        string = parts["string"]
        value = parts["coefficient"]
        if "imaginary" in parts:
            value = [value, parts["imaginary"] or 0]
        self.term(
            line, on_qubits(line, string, parts["qubits"]) if "qubits" in parts else string, value
        )

    def note(self, line: int, key: object, value: object) -> None:
        """Take an entry beside the terms: a constant, a count to check, or a description."""
        kind = note_kind(key)
        size = number(value)
        if kind == "qubits" and isinstance(value, list):
            return
        if kind == "constant" and not isinstance(value, bool):
            size = self.coefficient(line, value)
        if size is not None and kind in ("constant", "nuclear", "qubits", "terms"):
            self._notes.append((line, kind, str(key), size))
        elif not (key == "scale" and size == 1):
            self._describes(line, key, value)

    def _describes(self, line: int, key: object, value: object) -> None:
        """Refuse an entry that might be part of the operator."""
        leaves = list(_leaves(value))
        numbers = any(number(leaf) is not None for leaf in leaves)
        strings = any(isinstance(leaf, str) and _PAULI.fullmatch(leaf) for leaf in leaves)
        inner = value if isinstance(value, Fields) else ()
        constant = any(note_kind(name) == "constant" and number(part) for name, part in inner)
        known = note_kind(key) == "metadata"
        if (numbers and strings) or constant if known else numbers or strings:
            refuse(
                line,
                f"{quoted(str(key))} is neither a term nor known metadata, so it may be part of H. "
                "Write it as a term, or remove it",
            )

    def operator(self) -> qml.operation.Operator:
        """The sum, once the notes have been checked against it."""
        if not self.terms:
            raise ValueError("it holds no terms.")
        if not self.wires and not self.identity:
            raise ValueError("it holds numbers, but no Pauli string.")
        self._apply_notes()
        if self.label and self._blank and self._blank[1] != self.terms[frozenset()]:
            refuse(self._blank[0], "the Pauli string is missing. Write I for a constant")
        wires = wire_order(self.wires) or (0,)
        constant = qml.pauli.PauliWord({})
        sentence = qml.pauli.PauliSentence()
        # Qubits on a grid or in registers have an order of their own. An identity on all the
        # wires fixes it, and keeps the idle wires, which a state's bits count too.
        if all(isinstance(wire, tuple) for wire in wires):
            wires = tuple(sorted(wires, key=_natural))
            sentence[constant] = 0.0
        place = {wire: k for k, wire in enumerate(wires)}
        for word, value in self.terms.items():
            ordered = sorted(word, key=lambda pair: place[pair[0]])
            sentence[qml.pauli.PauliWord({_label(w): p for w, p in ordered})] = value.real
        if not {wire for word in self.terms for wire, _ in word} >= set(self.wires):
            sentence.setdefault(constant, 0.0)
        operator = sentence.operation(wire_order=[_label(wire) for wire in wires])
        if self.label:
            # Users are promised a plain PennyLane operator, which has no field for this. Unlike an
            # entry in a table of ours, an attribute follows it through copies and pickles.
            setattr(operator, FROM_LABELS, True)
        return operator

    def _apply_notes(self) -> None:
        n_read = self.n_read
        held = self.terms.get(frozenset(), 0)
        constants = [note for note in self._notes if note[1] in ("constant", "nuclear") and note[3]]
        for line, kind, key, value in constants:
            # Some programs fold the nuclear repulsion into the identity's term, and some do not.
            now = self.terms.get(frozenset(), 0)
            if len(constants) > 1 or (now and (kind == "nuclear" or np.isclose(now, value))):
                refuse(
                    line,
                    f"{quoted(key)} is ambiguous, since the file has another constant, which may "
                    "include it. If it does, remove this entry. If not, add it to that constant",
                )
            self.term(line, "I", value)
        n = self.n_qubits
        for line, kind, key, value in self._notes:
            if kind == "terms" and value not in (n_read, n_read - bool(held), self.n_read):
                refuse(line, f"{quoted(key)} is {value:g}, but there are {n_read} terms")
            if kind == "qubits" and value != n:
                numbered = not self.label and all(isinstance(wire, int) for wire in self.wires)
                if not (numbered and value in range(n, MAX_WIRES + 1)):
                    refuse(line, f"{quoted(key)} is {value:g}, but the terms are on {n} qubits")
                self.wires |= dict.fromkeys(range(int(value.real)))


def on_qubits(line: int, string: object, qubits: object) -> list[object]:
    """The factors of a label such as XZ whose qubits are listed apart."""
    if isinstance(qubits, str):
        qubits = [int(q) if q.isdecimal() else q for q in re.findall(r"[^\s,;()\[\]]+", qubits)]
    qubits = qubits if isinstance(qubits, list) else [qubits]
    letters = list(string.replace(" ", "")) if isinstance(string, str) else string
    if not qubits and letters in ([], ["I"]):
        return []
    if not isinstance(letters, list) or len(letters) != len(qubits):
        refuse(line, f"{quoted(str(string))} does not have one letter for each of {qubits}")
    return [[qubit, letter] for qubit, letter in zip(qubits, letters, strict=True)]


def _factor(line: int, factor: object) -> tuple[Hashable, str]:
    orders = (factor, factor[::-1]) if isinstance(factor, list) and len(factor) == 2 else ()
    for qubit, letter in orders:
        if isinstance(letter, str) and letter.upper() in ("I", "X", "Y", "Z"):
            match qubit:
                case ["q", [int(index)]] | int(index) if 0 <= index < MAX_WIRES:
                    return index, letter.upper()
                case [str(register), [*indices]] if all(type(k) is int for k in indices):
                    return (register, *indices), letter.upper()
                case str() if qubit.isidentifier():
                    return qubit, letter.upper()
    refuse(
        line,
        f"expected a Pauli letter and a qubit within the limit of {MAX_WIRES:,}, but found "
        f"{quoted(str(factor))}",
    )


def _natural(wire: Hashable) -> str:
    """A key that sorts q2 before q10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(9), str(_label(wire)))


def _label(wire: Hashable) -> Hashable:
    """A register and any indices as one name, such as q(0, 1)."""
    if not isinstance(wire, tuple):
        return wire
    return f"{wire[0]}({', '.join(map(str, wire[1:]))})" if wire[1:] else wire[0]


def _leaves(value: object) -> Iterable[object]:
    if isinstance(value, list | tuple):
        for item in value:
            yield from _leaves(item)
    else:
        yield value
