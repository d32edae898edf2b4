"""Chooses the qubits and the gates that run a problem's layers, whatever the step.

A step has three *parts*: the first layer, the inner layers, and the last layer. In a split formula
the last is the first again. A part's gates leave their Clifford gates standing, and the next part
starts from there. A symmetric step comes back through the same gates mirrored, which undoes them at
no cost.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, product
from typing import TypeAlias

import numpy as np
from pennylane.operation import Operator

from .._checks import Array
from ..operators.formula import Formula
from ..operators.paulis import PauliSum, Word, reversing_string
from ..operators.symmetries import Taper, tapers
from .gates import Gate, two_qubit_count
from .network import FORESIGHT, Network, Rotation
from .sector import basis_states, tapered

_FORESIGHTS = (FORESIGHT, 10, 100)
# Up to this many rotations, each variant of the search takes a few hundredths of a second.
_FEW = 400

#: The gates to run before the whole evolution and to undo after it, and then each part's.
_Parts: TypeAlias = list[list[Gate]]
#: Whether a formula is symmetric, and whether it is split. Its gates depend on nothing else.
_Shape: TypeAlias = tuple[bool, bool]


def rotations_of(word: Word, term: int, symmetric: bool) -> list[Rotation]:
    """A term's rotations. First order evolves under (H - Z_a·H)/2, and the others under -Z_a·H."""
    x, z = word
    shares = {1: -1.0} if symmetric else {0: 0.5, 1: -0.5}
    return [
        Rotation((2 * x, 2 * z + ancilla), share, term)
        for ancilla, share in shares.items()
        if x | z | ancilla
    ]


@dataclass(frozen=True, eq=False)
class Terms:
    """A Hamiltonian's layers within one symmetry sector, with the ancilla as the last qubit."""

    paulis: PauliSum
    taper: Taper
    symmetric: bool
    split: bool = False
    #: All gates, two-qubit gates and rotations of whatever has been counted, at any step.
    counts: dict[object, Array] = field(default_factory=dict)

    @cached_property
    def leaders(self) -> list[int]:
        """For each term, the first in its layer with the same string. They share one rotation."""
        leaders = [0] * len(self.paulis.words)
        for layer in range(len(self.paulis.layers)):
            firsts: dict[Word, int] = {}
            for j in self.paulis.terms(layer):
                leaders[j] = firsts.setdefault(self.taper.words[j], j)
        return leaders

    @cached_property
    def coefficients(self) -> list[float]:
        """Each leader's coefficient."""
        signed = self.paulis.coefficients * self.taper.signs
        return np.bincount(np.array(self.leaders, int), signed).tolist()

    def part_of(self, layer: int, past_inner: bool) -> int:
        """A layer's part. The first of a split formula has two, one on each side of the inner."""
        if layer == 0:
            return 2 if self.split and past_inner else 0
        return 1 if self.split or layer < len(self.paulis.layers) - 1 else 2

    @cached_property
    def rotations(self) -> list[list[Rotation]]:
        """Each part's rotations, in order."""
        parts: list[list[Rotation]] = [[], [], []]
        layers = [*range(len(self.paulis.layers)), *[0] * self.split]
        for position, layer in enumerate(layers):
            part = parts[self.part_of(layer, past_inner=position > 0)]
            for j in self.paulis.terms(layer):
                if self.leaders[j] == j:
                    part += rotations_of(self.taper.words[j], j, self.symmetric)
        return parts

    @cached_property
    def parts(self) -> _Parts:
        """The cheapest gates that the search finds."""
        return min(self._variants(), key=self.cost)

    def cost(self, parts: _Parts) -> tuple[int, int, int]:
        """A step's two-qubit gates, those of the whole evolution's ends, and a step's gates."""
        step = [
            gate
            for part, gates in enumerate(parts[1:])
            for gate in gates
            for _ in range(1 + (gate.term is None or (self.symmetric and part == 1)))
        ]
        return two_qubit_count(step), two_qubit_count(parts[0]), len(step)

    def _variants(self) -> Iterator[_Parts]:
        """If K anticommutes with all of H, then K·exp(iHτ)·K = exp(-iHτ). Controlling K alone then
        sends the two branches in opposite directions, and the rotations need no control."""
        n = self.paulis.n_qubits
        rotations = [r for part in self.rotations for r in part]
        reversal = reversing_string([word for word in self.taper.words if any(word)], n)
        controls = [(0, 0), reversal] if reversal and self.symmetric else [(0, 0)]
        few = len(rotations) <= _FEW
        # An IsingZZ saves a CNOT's undoing, except in the part whose rotations run both ways.
        thrifts = [False, True] if few else [not self.symmetric]
        for control, foresight, thrifty in product(
            controls, _FORESIGHTS[: 3 if few else 1], thrifts
        ):
            network = Network(rotations, n + 1, foresight)
            network.control(control)
            stops = accumulate(map(len, self.rotations))
            first, *rest = (network.until(stop, thrifty or k != 1) for k, stop in enumerate(stops))
            yield [*_split_opening(first), *rest]


class Synthesis:
    """One problem's circuits, shared by its propagators at every step. Nothing is done until asked.

    Args:
        preparation: The state's operations, on the qubits 0..n-1.
        given_step: Whether the user chose the step.

    Attributes:
        stepwise: Whether H is on one qubit as it stands and has a given step. Every step then has
            its own gates, so that noise grows with time.
    """

    def __init__(self, paulis: PauliSum, preparation: list[Operator], given_step: bool) -> None:
        self.paulis = paulis
        self._preparation = preparation
        self._given_step = given_step
        self.stepwise = given_step and not paulis.large and Taper.none(paulis.words).width == 1
        self._chosen: dict[_Shape, Terms] = {}
        self._known: dict[tuple[Taper, _Shape], Terms] = {}

    def __getstate__(self) -> dict[str, object]:
        # A worker needs the choice, and not the circuits that lost.
        return vars(self) | {"_known": {(t.taper, s): t for s, t in self._chosen.items()}}

    def for_state(self, preparation: list[Operator]) -> "Synthesis":
        """The same for another state, which shares the work if it lies in the same sector."""
        other = Synthesis(self.paulis, preparation, self._given_step)
        other._known = self._known
        return other

    def for_support(self, support: list[int]) -> "Synthesis":
        """The same for any states on these basis states. With none, they are not known."""
        other = self.for_state([])
        other._state = {} if self.stepwise else dict.fromkeys(support, 0j)
        return other

    def terms(self, formula: Formula) -> Terms:
        """The terms, with as many qubits removed as makes a step cheapest."""
        shape = formula.symmetric, formula.split
        if shape not in self._chosen:
            options = [
                self._known.setdefault((taper, shape), Terms(self.paulis, taper, *shape))
                for taper in self._tapers
            ]
            if len(options) > 1:
                options.sort(key=lambda terms: terms.cost(terms.parts))
            self._chosen[shape] = options[0]
        return self._chosen[shape]

    def preparation(self, formula: Formula) -> list[Operator]:
        """The state that `terms` act on."""
        taper = self.terms(formula).taper
        return tapered(self._preparation, self._state, taper, self.paulis.n_qubits)

    @cached_property
    def _state(self) -> dict[int, complex]:
        return {} if self.stepwise else basis_states(self._preparation, self.paulis.n_qubits)

    @cached_property
    def _tapers(self) -> list[Taper]:
        """Those worth comparing: none, the one with the shortest strings, and the fullest."""
        if self.paulis.large or not self._state:
            return [Taper.none(self.paulis.words)]
        found = list(tapers(self.paulis.words, list(self._state), self.paulis.n_qubits))
        if found[-1].width <= 1:
            return found[-1:]
        return list(dict.fromkeys([found[0], min(found, key=lambda t: t.length), found[-1]]))


def _split_opening(gates: list[Gate]) -> tuple[list[Gate], list[Gate]]:
    """The Clifford gates that no rotation precedes, which cancel between steps, and the rest."""
    opening = list[Gate]()
    rest = list[Gate]()
    reached = set[object]()
    for gate in gates:
        if gate.term is None and reached.isdisjoint(gate.qubits):
            opening.append(gate)
        else:
            rest.append(gate)
            reached.update(gate.qubits)
    return opening, rest
