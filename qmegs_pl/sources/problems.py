"""An evolution and a state together, on the wires that they really use."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
import scipy.sparse
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import TensorLike

from .._checks import Labels, Window
from ..circuits.exact import ExactPropagator
from ..circuits.powers import PowerPropagator
from ..circuits.propagator import Propagator
from ..circuits.reference import ReferencePropagator
from ..circuits.sampled import SampledPropagator, SampledReferencePropagator
from ..circuits.sector import basis_states
from ..circuits.synthesis import Synthesis
from ..circuits.trotter import TrotterPropagator
from ..errors import warn
from ..execution.experiment import GroundBound, Stepping
from ..io.checkpoint import Part
from ..io.records import VERSION
from ..operators.formula import FOURTH_ORDER, Formula, Trotter
from ..operators.hamiltonian import Hamiltonian, wire_order
from ..operators.paulis import MAX_TERMS, PauliSum
from ..operators.reference import NoReferenceError, Reference, checked_reference
from ..operators.states import (
    basis_index,
    is_circuit,
    is_noisy,
    preparation,
    state_wires,
)
from ..operators.symmetries import sectors
from ..operators.tracing import is_traced, plain_operator
from ..operators.unitary import BlackBox, elementary, work_wires
from .outlook import Outlook
from .start import Start
from .trotter_error import TrotterErrors

# Outside an estimator no precision is aimed at, so the bias is held to this share of Σ|c|.
_DEFAULT_TOLERANCE = 1e-5
# Up to this factor on a step's gates, counting its rotations tells what splitting costs. A step
# that the user gave cannot grow to repay it, and is split only if it costs no more than this.
_SLIGHT = 1.25
# The gates of so many terms are found within a second or two.
_QUICKLY_COUNTED = 1000
# What rounding leaves of an imaginary part.
_REAL = 1e-13


class Problem(ABC):
    """What the user asked to test. It bounds a step's error, and makes the propagator.

    Attributes:
        wires: The labels that bits and amplitudes follow.
        register: Those of them that anything acts on. Circuits leave the rest out.
        state: The state's operations as given, with any traced parameters.
        preparation: The same with plain parameters, on the register's positions 0..n-1.
        preparations: That of each state, if there are several. The others are the first one's.
        bounds: Bounds on the spectrum, or None for a black box.
        sectors: With several states, a label for each. Those with different labels are not paired.
        start: What is known of a Hamiltonian's states.
        real: Whether several states and the evolution's eigenvectors are known to be real.
        probe_norm: ⟨O†O⟩, if the state is that of a probe O.
    """

    bounds: Window | None = None
    sectors: tuple[int, ...] = ()
    real = False
    start: Start | None = None
    probe_norm: float | None = None

    def __init__(
        self,
        named: Sequence[Hashable],
        active: Collection[Hashable],
        states: Sequence[object],
        given: Hamiltonian | BlackBox,
    ) -> None:
        self._states = [self._prepared(states, k, named, given) for k in range(len(states))]
        touched = [wire for ops in self._states for op in ops for wire in op.wires]
        self.wires = wire_order([*named, *touched, *active])
        used = {*active, *touched}
        self.register: Labels = tuple(wire for wire in self.wires if wire in used)
        self.preparations = [self._placed([*map(plain_operator, ops)]) for ops in self._states]
        self.state = self._states[0]
        self.preparation = self.preparations[0]

    @property
    def pairs(self) -> tuple[tuple[int, int], ...]:
        """The states, as (bra, ket), between which there is anything to measure."""
        labels = self.sectors or (0,)
        every = combinations_with_replacement(range(len(labels)), 2)
        return tuple((bra, ket) for bra, ket in every if labels[bra] == labels[ket])

    def stepping(
        self, tolerance: float | None, at_most_default: bool = False, like: Stepping | None = None
    ) -> Stepping | None:
        """The formula whose bound is within a tolerance in energy, if there is any formula.

        Args:
            like: A formula from which it may differ only in its step.
        """
        return None

    def details(self, stepping: Stepping | None) -> dict[str, object]:
        """What a signal remembers of the formula's error."""
        return {}

    @property
    def ground_bound(self) -> GroundBound | None:
        return None

    def as_begun(self, stored: Part) -> "Problem":
        """The problem with the choices that a checkpoint made for it. Today's might differ."""
        return self

    @abstractmethod
    def propagator(self, stepping: Stepping | None) -> Propagator:
        """The controlled evolution."""

    @abstractmethod
    def traced(self) -> tuple[TensorLike, list[TensorLike] | None]:
        """H's constant, and the propagator's parameters if any of them is traced, else None."""

    @property
    def traced_values(self) -> list[TensorLike]:
        """The values through which a derivative is being taken."""
        constant, parameters = self.traced()
        held = [constant, *(parameters or ()), *(op for ops in self._states for op in ops)]
        values = (each.data if isinstance(each, Operator) else [each] for each in held)
        return [value for each in values for value in each if is_traced(value)]

    @property
    def is_traced(self) -> bool:
        return bool(self.traced_values)

    def _placed(self, ops: list[Operator]) -> list[Operator]:
        positions = {wire: q for q, wire in enumerate(self.register)}
        return [op.map_wires(positions) for op in ops]

    def _prepared(
        self,
        states: Sequence[object],
        k: int,
        named: Sequence[Hashable],
        given: Hamiltonian | BlackBox,
    ) -> list[Operator]:
        try:
            state = self.start.completed(k, states[k]) if self.start else states[k]
            ops = preparation(state, wire_order(named), given.levels, given.order, len(states) > 1)
            if len(states) > 1 and is_noisy(ops):
                raise ValueError(
                    "It holds a noise channel, and a mixed state has no phase to keep."
                )
        except (TypeError, ValueError) as error:
            if len(states) == 1:
                raise
            raise type(error)(f"Cannot use state {k}. {error}") from None
        return ops


class HamiltonianProblem(Problem):
    """A Hamiltonian's problem. ``hamiltonian.molecule`` holds any integrals and electron counts."""

    def __init__(self, hamiltonian: object, states: Sequence[object]) -> None:
        self.reference: Reference | None = None
        self._reference_bits: object = None
        self.hamiltonian = given = Hamiltonian(hamiltonian)
        self.start: Start = Start(given, states)
        super().__init__(given.wires, given.active, states, given)
        self.start.examine(self._states, len(self.wires))
        self.bounds = given.window

    @cached_property
    def ground_bound(self) -> GroundBound | None:
        paulis = self._form if isinstance(self._form, PauliSum) else None
        if paulis is None and self.register != self.hamiltonian.wires:
            return None
        return self.start.ground_bound(paulis, self.preparation)

    def with_reference(self, bits: object) -> Self:
        """The problem with a basis state that is an eigenstate, if one is given."""
        if bits is None:
            return self
        try:
            ops = preparation(bits, self.wires, self.hamiltonian.levels)
        except (TypeError, ValueError) as error:
            raise type(error)(f"Cannot use the reference. {error}") from None
        own = self._placed([op for op in ops if set(op.wires) <= set(self.register)])
        if (index := basis_index(own, len(self.register))) is None or is_circuit(bits):
            raise ValueError("The reference must be a basis state, as bits such as '0000'.")
        if is_noisy(self.preparation):
            raise ValueError("A state with a noise channel cannot be undone, as a reference needs.")
        twin = copy.copy(self)
        twin.reference = checked_reference(self._form, index)
        twin._reference_bits = bits
        return twin

    def as_begun(self, stored: Part) -> "HamiltonianProblem":
        if (chosen := self.start.as_begun(stored.states)) == self.start.chosen:
            return self
        pairs = zip(chosen, self._states, strict=True)
        states = [each or QuantumScript(ops) for each, ops in pairs]
        return self._like(self.hamiltonian.molecule, states).with_reference(self._reference_bits)

    def _relate(self, form: PauliSum | scipy.sparse.csr_array) -> None:
        """Find which entries between several states symmetry gives for free."""
        self._form = form
        if len(self.preparations) > 1:
            states = [basis_states(ops, len(self.register)) for ops in self.preparations]
            listable = isinstance(form, PauliSum) and form.n_terms <= MAX_TERMS
            self.sectors = sectors(form, states) if listable else (0,) * len(states)
            self.real = (
                form.real if isinstance(form, PauliSum) else not form.data.imag.any()
            ) and all(each and np.abs(np.imag([*each.values()])).max() < _REAL for each in states)

    def traced(self) -> tuple[TensorLike, list[TensorLike] | None]:
        return self.hamiltonian.constant, self.hamiltonian.traced_coefficients

    def plus(self, observable: Hamiltonian, strength: float) -> "HamiltonianProblem":
        """The problem of H + strength·O, in plain numbers."""
        state = QuantumScript([plain_operator(op) for op in self.state])
        problem = self._like(self.hamiltonian.plus(observable, strength, self.wires), [state])
        try:
            return problem.with_reference(self._reference_bits)
        except NoReferenceError:
            warn("The observable moves the reference, so its circuits are controlled instead.")
            return problem

    def _like(self, hamiltonian: object, states: Sequence[object]) -> "HamiltonianProblem":
        return type(self)(hamiltonian, states)


class ExactProblem(HamiltonianProblem):
    def __init__(self, hamiltonian: object, states: Sequence[object]) -> None:
        super().__init__(hamiltonian, states)
        matrix = self.hamiltonian.matrix(self.register)
        self._relate(self.hamiltonian.paulis(self.register) if matrix is None else matrix)

    def propagator(self, stepping: Stepping | None) -> Propagator:
        return ExactPropagator(self._form, len(self.register))

    def __str__(self) -> str:
        return f"{len(self.wires)} wires, Exact()"


class TrotterProblem(HamiltonianProblem):
    """A product formula's problem. With ``any_order``, the user left the order open too."""

    def __init__(
        self, hamiltonian: object, states: Sequence[object], evolution: Trotter | None
    ) -> None:
        super().__init__(hamiltonian, states)
        self.evolution = evolution or Trotter()
        self.any_order = evolution is None
        self._begun_split: bool | None = None
        self._begun_step: float | None = None
        self._use(self.hamiltonian.paulis(self.register))
        self._relate(self.paulis)
        # A first-order step is not a symmetric matrix, so its eigenvectors are complex.
        self.real = self.real and self.evolution.order > 1

    def _use(self, paulis: PauliSum) -> None:
        given_step = self.evolution.step is not None
        self.paulis = self._form = paulis
        self.outlook = Outlook(paulis, self.preparations)
        self._errors = TrotterErrors(paulis, self.preparations, given_step)
        self._synthesis = Synthesis(paulis, self.preparation, given_step)

    def _like(self, hamiltonian: object, states: Sequence[object]) -> HamiltonianProblem:
        return TrotterProblem(hamiltonian, states, None if self.any_order else self.evolution)

    def with_reference(self, bits: object) -> Self:
        if (twin := super().with_reference(bits)) is not self:
            twin._use(replace(self.paulis.listed, by_bond=True))
        return twin

    def as_begun(self, stored: Part) -> "HamiltonianProblem":
        problem = super().as_begun(stored)
        assert isinstance(problem, TrotterProblem)
        step = problem._step_to_keep(stored)
        if step is None and (stored.split is None or problem.splits == (stored.split,)):
            return problem
        twin = copy.copy(problem)
        twin._begun_split = stored.split
        twin._begun_step = step
        return twin

    def _step_to_keep(self, stored: Part) -> float | None:
        """The bounded step of an earlier version, whose bound may have given another than ours."""
        if stored.version >= VERSION or not stored.stepping or self.evolution.step is not None:
            return None
        begun = Stepping(*stored.stepping)
        return begun.step if begun.order == self.evolution.order and not begun.measured else None

    @property
    def splits(self) -> tuple[bool, ...]:
        """Whether to split a second-order step, with both ways if a bound is to choose."""
        if self._begun_split is not None:
            return (self._begun_split,)
        if self.evolution.order != 2 or self.reference or self.split_cost is None:
            return (False,)
        return (False, True) if self.evolution.step is None else (True,)

    @cached_property
    def split_cost(self) -> float | None:
        """A split step's gates over a whole one's, or None if splitting would not pay."""
        paulis = self.paulis
        if not paulis.diagonal.n_terms or (not paulis.large and len(paulis.layers) < 3):
            return None
        # A step grows as the root of the error, and at best that is quartered.
        guess = self.outlook.guess
        gain = (guess.split_share if guess else 1 / 4) ** -0.5
        # A whole step runs its first and last layers once. A split one runs all of them twice.
        once = paulis.diagonal.n_terms if paulis.large else len(paulis.terms(0) + paulis.terms(-1))
        cost = 2 * paulis.n_terms / (2 * paulis.n_terms - once)
        if cost > _SLIGHT and self.evolution.step is not None:
            return None
        if min(cost, gain) > _SLIGHT and paulis.n_terms <= _QUICKLY_COUNTED:
            whole, split = (self._step_gates(each) for each in (False, True))
            cost = split / whole if whole else np.inf
        return cost if cost < gain else None

    def _step_gates(self, split: bool) -> int:
        """The two-qubit gates that one more second-order step adds."""
        propagator = self.propagator(Stepping(2, 1.0, split=split))
        wires = tuple(range(len(self.register) + 1))
        short, long = (propagator.gate_counts(2 * n + 1.0, wires)[1] for n in (2, 3))
        return long - short

    def power(self, order: int) -> int:
        """The leading power of the step in the shift of an eigenvalue."""
        # The first-order error, a sum of i[A, B], has no diagonal in a real eigenbasis. With two
        # layers, the step is similar to the second-order one.
        even = self.paulis.real or len(self.paulis.layers) <= 2
        return 2 if order == 1 and even else order

    def stepping(
        self, tolerance: float | None, at_most_default: bool = False, like: Stepping | None = None
    ) -> Stepping:
        default = _DEFAULT_TOLERANCE * (self.paulis.norm or 1.0)
        if tolerance is None or (at_most_default and tolerance > default):
            tolerance = default
        order = like.order if like else self.evolution.order
        if self._begun_step and not like:
            return Stepping(order, self._begun_step)
        options = []
        for split in (like.split,) if like else self.splits:
            step = self.evolution.step or self._errors.of(order, split).step_for(tolerance)
            options.append(Stepping(order, step, split=split))
        return min(options, key=self.gate_rate) if len(options) > 1 else options[0]

    def gate_rate(self, stepping: Stepping) -> float:
        """The gates in a unit of time, in those of a whole second-order step."""
        cost = (self.split_cost or 1.0) if stepping.split else 1.0
        return cost * (len(FOURTH_ORDER) if stepping.order == 4 else 1) / stepping.step

    def details(self, stepping: Stepping | None) -> dict[str, object]:
        assert stepping is not None
        known: dict[str, object] = {"step": stepping.step, "bias_order": self.power(stepping.order)}
        if stepping.measured:
            return known | {"step_limit": self.outlook.step_limit(stepping.split)}
        error = self._errors.of(stepping.order, stepping.split)
        return known | {"bias": error.bias(stepping.step), "bias_from": error.method}

    def propagator(self, stepping: Stepping | None) -> Propagator:
        assert stepping is not None
        formula = Formula(self.paulis, stepping.order, stepping.step, stepping.split)
        if self.reference:
            referred = SampledReferencePropagator if self.paulis.large else ReferencePropagator
            return referred(formula, self._synthesis, self.reference, self.preparation)
        kind = SampledPropagator if self.paulis.large else TrotterPropagator
        return kind(formula, self._synthesis)

    def __str__(self) -> str:
        return f"{len(self.wires)} wires, {self.evolution}" + ", with a reference" * bool(
            self.reference
        )


class BlackBoxProblem(Problem):
    def __init__(self, unitary: object, state: object) -> None:
        # Only the state can tell a quantum function of wires how many there are.
        wires = state_wires(state)
        box = BlackBox(unitary, wires)
        self._ops = box.ops
        gates = elementary([plain_operator(op) for op in box.ops])
        named = [wire for op in box.ops for wire in op.wires]
        active = dict.fromkeys([*named, *(wire for op in gates for wire in op.wires)])
        # Work wires start at 0, unless the state is long enough to cover them.
        if len(wires) > len(wire_order(named)):
            named += [*box.idle, *(wire for op in box.ops for wire in work_wires(op))]
        super().__init__(named, active, [state], box)
        self._propagator = PowerPropagator(self._placed(gates), len(self.register))

    def propagator(self, stepping: Stepping | None) -> Propagator:
        return self._propagator

    def traced(self) -> tuple[TensorLike, list[TensorLike] | None]:
        traced = any(is_traced(op.data) for op in self._ops)
        return 0.0, self._placed(elementary(self._ops)) if traced else None

    def __str__(self) -> str:
        return f"{len(self.wires)} wires, black box"
