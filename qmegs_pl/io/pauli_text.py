"""A parser for typed sums of Pauli strings. Nothing is evaluated.

sum     = product {("+" | "-" | newline) product}
product = {"+" | "-"} factor {["*" | "@"] factor}
factor  = number | X0 | X(0) | X(q(0)) | XXIZ | "(" [sum] ")" | "[" [sum] "]"
"""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple, NoReturn

from ..operators.hamiltonian import MAX_WIRES, wire_order
from ..operators.paulis import MAX_TERMS
from .text import UNSIGNED, Line, parse_number, quoted

#: Each Pauli string, as its (wire, letter) pairs, with its coefficient.
Sum = dict[frozenset[tuple[Hashable, str]], complex]

#: A real number, or a complex one as Python or C++ prints it.
NUMBER = rf"\(\s*[-+]?{UNSIGNED}\s*(?:[-+]\s*{UNSIGNED}[ij]|,\s*[-+]?{UNSIGNED})\s*\)|{UNSIGNED}j?"
_TOKEN = re.compile(
    rf"""\s*(?:
    (?P<number>{NUMBER})
  | (?P<called>(?:qml\.)?(?:pauli)?(?:identity|[IXYZ])\((?:q?\([\d,\ ]+\)|[^()]*)\))
  | (?P<indexed>[IXYZ]_?\d+)
  | (?P<label>[IXYZ]+(?:(?:\ |\ ?[*@^]\ ?)[IXYZ](?![\w(]))*(?![\w(]))
  | (?P<symbol>[-+*@()\[\]])
  | (?P<unknown>\S+))""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_CLOSING = {"(": ")", "[": "]"}
_MAX_NESTING = 50


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


def is_sum(text: str) -> bool:
    """Whether the text holds only numbers, Pauli factors, signs and brackets."""
    return all(found.lastgroup != "unknown" for found in _TOKEN.finditer(text))


def is_string(text: str) -> bool:
    """Whether the text is one Pauli string, with no coefficient."""
    return all(
        found.lastgroup in ("called", "indexed", "label") or found[0].strip() in "*@()[]"
        for found in _TOKEN.finditer(text)
    )


class Parser:
    """Adds up the terms of any number of texts.

    Attributes:
        wires: Every wire named so far, idle ones too, in order.
        identity: Whether an identity on no wire in particular was named.
        label: The first string such as XXIZ, whose qubits are known only by their place.
        n_read: The number of terms before equal strings were added up.
    """

    def __init__(self) -> None:
        self.terms: Sum = {}
        self.wires: dict[Hashable, None] = {}
        self.identity = False
        self.label: _Token | None = None
        self.n_read = 0

    @property
    def n_qubits(self) -> int:
        return len(wire_order(self.wires))

    def add(self, lines: Sequence[Line], factor: complex = 1.0) -> None:
        """Add the sum that these lines spell, times a factor."""
        self._tokens = [_Token("end", "the end", lines[-1][0])]
        for number, text in reversed(lines):
            text = re.sub(r"np\.(?:float|complex)\d+", "", text)
            found = [_Token(str(m.lastgroup), m[0].strip(), number) for m in _TOKEN.finditer(text)]
            self._tokens += reversed(found)
        self._last = self._tokens[-1]
        terms = self._sum(0)
        if self._tokens[-1].kind != "end":
            self._unexpected(self._tokens[-1])
        self._accumulate(self.terms, terms, factor)

    def add_word(self, line: int, factors: Sequence[tuple[Hashable, str]], value: complex) -> None:
        """Add one string, given as (wire, letter) pairs."""
        self._last = _Token("end", "", line)
        product = {frozenset[tuple[Hashable, str]](): 1 + 0j}
        self.identity |= not factors
        for factor in factors:
            product = self._multiplied(product, self._word([factor]))
        self._accumulate(self.terms, product, value)
        self.n_read += 1

    def _word(self, factors: list[tuple[Hashable, str]]) -> Sum:
        self.identity |= not factors
        self.wires |= dict.fromkeys(wire for wire, _ in factors)
        return {frozenset(pair for pair in factors if pair[1] != "I"): 1.0}

    def _sum(self, depth: int) -> Sum:
        total: Sum = {}
        while True:
            product = self._product(depth)
            self._accumulate(total, product, 1.0)
            self.n_read += len(product) * (depth == 0)
            following = self._tokens[-1]
            if following.kind == "end" or following.text in ")]":
                return total

    def _product(self, depth: int) -> Sum:
        sign = 1.0
        while self._tokens[-1].text in "+-":
            sign *= -1 if self._take().text == "-" else 1
        product = self._multiplied({frozenset(): sign}, self._factor(depth))
        while True:
            following = self._tokens[-1]
            if following.text in "*@":
                if self._last.text in ("i", "I") and self._tokens[-2].kind != "number":
                    self._fail(
                        "an I that multiplies a string may be the imaginary unit. If it is an "
                        "identity, remove it",
                        following,
                    )
                self._take()
                if (
                    self._tokens[-1].line > following.line
                    and self._tokens[-1].text[0] in "+-.0123456789"
                ):
                    self._fail("the term breaks off after its *", following)
            elif (
                following.kind == "end"
                or following.text in "+-)]"
                or following.line > self._last.line
            ):
                return product
            elif following.kind == "number" or self._last.kind == "label":
                self._fail(f"a + or - is missing before {quoted(following.text)}", following)
            product = self._multiplied(product, self._factor(depth))

    def _factor(self, depth: int) -> Sum:
        token = self._take()
        if token.kind == "number":
            value = parse_number(re.sub(r",\s*(.*)\)", r"+\1j)", token.text).replace("+-", "-"))
            if value is None or not abs(value) < float("inf"):
                self._fail(f"{quoted(token.text)} is not a finite number", token)
            return {frozenset(): value}
        if token.kind in ("called", "indexed", "label"):
            return self._word(self._paulis(token))
        if token.text not in _CLOSING:
            self._unexpected(token)
        if depth > _MAX_NESTING:
            self._fail("the brackets are nested too deeply", token)
        empty = token.text + self._tokens[-1].text in ("[]", "()")
        self.identity |= empty
        inner = {frozenset[tuple[Hashable, str]](): 1.0 + 0j} if empty else self._sum(depth + 1)
        if self._take().text != _CLOSING[token.text]:
            self._fail(f"the {token.text} is never closed", token)
        return inner

    def _paulis(self, token: _Token) -> list[tuple[Hashable, str]]:
        if token.kind == "label":
            label = re.sub(r"\W", "", token.text.upper())
            if label == "I":
                return []
            self._wire(str(len(label) - 1), token)
            self.label = first = self.label or token._replace(text=label)
            if len(label) != len(first.text):
                self._fail(
                    f"{quoted(token.text)} has {len(label)} letters, but {quoted(first.text)} on "
                    f"line {first.line} has {len(first.text)}",
                    token,
                )
            return list(enumerate(label))
        if token.kind == "indexed":
            return [(self._wire(token.text[1:].lstrip("_"), token), token.text[0].upper())]
        name, _, inside = token.text[:-1].partition("(")
        letter = "I" if name.lower().endswith("identity") else name[-1].upper()
        if cirq := re.fullmatch(r"q?\((.*)\)", inside):
            place = [self._wire(part.strip(), token) for part in cirq[1].split(",")]
            return [(place[0] if len(place) == 1 else ("q", *place), letter)]
        wires = [part for part in inside.removeprefix("wires=").strip("[] ").split(",") if part]
        if letter != "I" and len(wires) != 1:
            self._fail(f"{quoted(token.text)} must name one wire", token)
        return [(self._wire(wire.strip(), token), letter) for wire in wires]

    def _wire(self, text: str, token: _Token) -> Hashable:
        if named := re.fullmatch(r"'([^']*)'|\"([^\"]*)\"", text):
            return named[1] or named[2]
        if text.isidentifier():
            return text
        if not (text.isascii() and text.isdigit()):
            self._fail(f"{quoted(token.text)} does not name a wire", token)
        if len(text) > 9 or int(text) >= MAX_WIRES:
            self._fail(f"{quoted(token.text)} is past the limit of {MAX_WIRES:,} wires", token)
        return int(text)

    def _multiplied(self, left: Sum, right: Sum) -> Sum:
        self._check_size(len(left) * len(right))
        product: Sum = {}
        for a, x in left.items():
            for b, y in right.items():
                if twice := {wire for wire, _ in a} & {wire for wire, _ in b}:
                    self._fail(f"a term acts twice on wire {twice.pop()!r}", self._last)
                product[a | b] = product.get(a | b, 0) + x * y
        return product

    def _accumulate(self, total: Sum, terms: Sum, factor: complex) -> None:
        for word, coefficient in terms.items():
            value = factor * coefficient
            if abs(value.imag) > 1e-9 * abs(value.real) + 1e-12:
                self._fail(f"the coefficient {value} is complex, so H is not Hermitian", self._last)
            total[word] = total.get(word, 0) + value
        self._check_size(len(total))

    def _check_size(self, n_terms: int) -> None:
        if n_terms > MAX_TERMS:
            self._fail(f"there are more than the limit of {MAX_TERMS:,} terms", self._last)

    def _take(self) -> _Token:
        self._last = self._tokens.pop() if len(self._tokens) > 1 else self._tokens[0]
        return self._last

    def _unexpected(self, token: _Token) -> NoReturn:
        if token.kind == "end":
            self._fail("the sum breaks off, so the file may be cut short", token)
        self._fail(f"expected a number or a Pauli string, but found {quoted(token.text)}", token)

    @staticmethod
    def _fail(cause: str, token: _Token) -> NoReturn:
        raise ValueError(f"line {token.line}: {cause}.")
