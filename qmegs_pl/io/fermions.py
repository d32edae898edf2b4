"""A fermionic operator as OpenFermion, PennyLane or Qiskit Nature prints it."""

import re

import pennylane as qml

from ..operators.hamiltonian import MAX_WIRES, Hamiltonian
from ..operators.paulis import MAX_TERMS
from .text import Line, parse_number, quoted

# Each program's row, and its factors. A factor has an orbital, and a mark if it creates.
_LAYOUTS = (
    (r"(?P<value>\S+) \[(?P<factors>[\d^ ]*)\] ?\+?", r"(?P<orbital>\d+)(?P<creates>\^)?"),
    (r"\+? ?(?P<value>\S+) \* (?:I|(?P<factors>a.*))", r"a(?P<creates>⁺)?\((?P<orbital>\d+)\)"),
    (
        r"\+? ?(?P<value>\S+)(?: \* \( (?P<factors>.*) \))?",
        r"(?:(?P<creates>\+)|-)_(?P<orbital>\d+)",
    ),
)
_CREATES = re.compile(r"\[[\d ]*\d\^[\d^ ]*\]|a⁺\(\d|\( .*\+_\d")
_TITLE = re.compile(
    r"Fermion(?:ic)? ?Operator:?|number spin orbitals=(\d{1,4}), number terms=(\d{1,9})", re.I
)
# A term of k factors becomes up to 2^k Pauli strings.
_MOST_FACTORS = 8
# A molecule's strings each come from several terms.
_MOST_TERMS = 5 * MAX_TERMS


def is_fermionic(lines: list[Line]) -> bool:
    return any(_CREATES.search(text[:200]) for _, text in lines[:_MOST_TERMS])


def read_fermions(lines: list[Line]) -> qml.operation.Operator:
    """The operator on qubits, by the Jordan-Wigner mapping, with spin orbital k on wire k."""
    if len(lines) > _MOST_TERMS:
        raise ValueError(f"it has more than the limit of {_MOST_TERMS:,} fermionic terms.")
    titles = [found for _, text in lines[:2] if (found := _TITLE.fullmatch(text.strip()))]
    rows = lines[len(titles) :]
    sentence = qml.FermiSentence({})
    for line in rows:
        word, value = _term(line)
        sentence[word] += value
    counts = titles[-1].groups() if titles and titles[-1][1] else (0, len(rows))
    if rows[-1][1].rstrip().endswith("+") or int(counts[1]) != len(rows):
        raise ValueError(f"line {rows[-1][0]}: more terms should follow, so it may be cut short.")
    hamiltonian = Hamiltonian(sentence)
    return hamiltonian.sentence.operation(range(max(int(counts[0]), len(hamiltonian.wires))))


def _term(line: Line) -> tuple[qml.FermiWord, complex]:
    number, text = line
    for row, factor in _LAYOUTS:
        if not (found := re.fullmatch(row, " ".join(text.split()), re.ASCII)):
            continue
        value = parse_number(found["value"])
        factors = [
            re.fullmatch(factor, each, re.ASCII) for each in (found["factors"] or "").split()
        ]
        if value is None or not all(factors):
            continue
        actions = [(float(each["orbital"]), each["creates"]) for each in factors if each]
        if len(actions) > _MOST_FACTORS or any(orbital >= MAX_WIRES for orbital, _ in actions):
            raise ValueError(
                f"line {number}: the term is past the limit of {_MOST_FACTORS} factors, or of "
                f"{MAX_WIRES:,} orbitals."
            )
        ladder = {(k, int(at)): "+" if creates else "-" for k, (at, creates) in enumerate(actions)}
        return qml.FermiWord(ladder), value
    raise ValueError(
        f"line {number}: expected a fermionic term such as '0.5 [0^ 1]', but found {quoted(text)}."
    )
