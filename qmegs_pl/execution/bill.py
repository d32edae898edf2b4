"""What a run would cost, and the most that it may."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._checks import Array
from ..errors import BudgetError
from ..round import Round
from ..signal import Cost, Signal, needs_circuit
from .fault_tolerance import rotation_accuracy, t_gates_a_rotation

_KINDS = ("two_qubit", "rotations", "t_gates")
_SAMPLED = "The gates are estimated from a sample of the terms."
# A total that is summed in another order may pass a limit by this share.
_ROUNDING = 1e-13


class Gates(NamedTuple):
    """Counts for each of some circuits. ``t_gates`` lacks those that will make the rotations."""

    two_qubit: Array
    qubits: Array
    rotations: Array
    t_gates: Array
    sampled: bool


@dataclass(frozen=True)
class GateCounter:
    """From rows' times, and their places in a round, to counts for each of their circuits.

    Attributes:
        two_qubit: Its two-qubit gates. Calling the counter gives these.
        logical: A row of its qubits, its rotations by arbitrary angles, and its other T gates.
        sampled: Whether the counts are estimates.
    """

    two_qubit: Callable[[Array, Array], Array]
    logical: Callable[[Array, Array], Array]
    sampled: bool = False

    def __call__(self, times: Array, numbers: Array) -> Array:
        return self.two_qubit(times, numbers)

    def beside(self, two_qubit: Array, times: Array, numbers: Array) -> Gates:
        """All the counts of some circuits, given their two-qubit gates."""
        qubits, rotations, t_gates = self.logical(times, numbers).T
        return Gates(two_qubit, qubits, rotations, t_gates, self.sampled)


@dataclass(frozen=True)
class Bill(Cost):
    """A `Cost`, with gate counts. These are None for a source that has no hardware circuits.

    Attributes:
        two_qubit_max: The two-qubit gates of the deepest circuit.
        two_qubit_total: The two-qubit gates summed over every shot.
        estimated: True if this is only a forecast, since later rounds depend on data, or if the
            gates were counted on a sample of the terms.
        note: Which gates are counted, on a vendor's device or from a sample. A dry run adds any
            cheaper option.
        n_qubits: The qubits that a circuit uses, with the ancilla. On an error-corrected machine,
            these are logical qubits.
        rotations_max: The rotations by arbitrary angles in the deepest circuit.
        rotations_total: Those summed over every shot.
        t_gates_max: The T gates in the deepest circuit, once each rotation is made of them. The
            rotations' errors then move an energy by about a twentieth of the precision at most.
            Clifford gates, error correction and the making of magic states are not counted.
        t_gates_total: Those summed over every shot.
    """

    two_qubit_max: int | None = None
    two_qubit_total: int | None = None
    estimated: bool = False
    note: str = field(default="", compare=False)
    n_qubits: int | None = None
    rotations_max: int | None = None
    rotations_total: int | None = None
    t_gates_max: int | None = None
    t_gates_total: int | None = None

    def __str__(self) -> str:
        text = ("about " if self.estimated else "") + super().__str__()
        return "; ".join(filter(None, [text, gates_text(self)]))


def gates_text(bill: Bill) -> str:
    if bill.two_qubit_max is None:
        return ""
    text = (
        f"two-qubit gates: {bill.two_qubit_max:,} in the deepest circuit, "
        f"{bill.two_qubit_total:,} over all shots{f'. {bill.note}' if bill.note else ''}"
    )
    if bill.t_gates_max is None:
        return text
    return (
        f"{text}\nwith error correction: {bill.n_qubits:,} logical qubits, "
        f"{bill.t_gates_max:.3g} T gates in the deepest circuit, {bill.t_gates_total:.3g} in all"
    )


@dataclass(frozen=True, kw_only=True)
class Budget:
    """Upper limits on a run's `Bill`. None sets no limit."""

    t_max: float | None = None
    t_total: float | None = None
    n_circuits: int | None = None
    n_shots: int | None = None
    two_qubit_max: int | None = None
    two_qubit_total: int | None = None

    def __post_init__(self) -> None:
        for name, limit in _limits(self).items():
            _checks.positive(name, limit, or_zero=True)


class Receipt:
    """What some rounds really ran or submitted. It holds no device, and so no key.

    Gates are counted only when they are asked for, since on a simulator the decomposition of a
    large state can take far longer than the run did.
    """

    def __init__(
        self,
        rounds: Iterable[Round],
        counter: Callable[[Round], GateCounter | None] = lambda _: None,
    ) -> None:
        rounds = list(rounds)
        self._precision = precision_of(rounds)
        self._jobs = list[Bill]()
        self._batches = list[tuple[Signal, Array, GateCounter | None]]()
        for each in rounds:
            self._jobs += [Bill(**job.bill) for job in each.jobs if job.state != "refused"]
            queued = {int(job.kept[0]) for job in each.jobs if job.kept.size}
            ran = ((rows, signal) for rows, signal in each.done if rows[0] not in queued)
            self._batches += [(signal, rows, counter(each)) for rows, signal in ran]

    @cached_property
    def bill(self) -> Bill:
        ran = []
        for signal, rows, count in self._batches:
            run = needs_circuit(signal)
            circuits = np.abs(signal.times[run]), rows[run]
            gates = count.beside(count(*circuits), *circuits) if count else None
            ran.append(bill_of(signal.cost, gates, signal.shots[run]))
        bills = [bill for bill in (*self._jobs, *ran) if bill.n_circuits] or ran
        summed = total(bills, gates=all(bill.two_qubit_max is not None for bill in bills))
        return with_synthesis(summed, self._precision)


def bill_of(cost: Cost, gates: Gates | None = None, shots: Array | None = None) -> Bill:
    """A cost, with the gates of circuits that have so many shots each. See `with_synthesis`."""
    if gates is None or shots is None:
        return Bill(**asdict(cost))
    counts: dict[str, Any] = {"n_qubits": int(gates.qubits.max(initial=0))}
    for kind in _KINDS:
        each = getattr(gates, kind)
        counts[f"{kind}_max"] = int(each.max(initial=0))
        counts[f"{kind}_total"] = int(each.astype(float) @ shots)
    return Bill(**asdict(cost), **counts, estimated=gates.sampled, note=_SAMPLED * gates.sampled)


def with_synthesis(bill: Bill, precision: float | None) -> Bill:
    """A whole run's bill, with the T gates that make its rotations."""
    if bill.rotations_max is None:
        return bill
    each = t_gates_a_rotation(rotation_accuracy(bill, precision, bill.rotations_max))
    return replace(
        bill,
        t_gates_max=(bill.t_gates_max or 0) + each * bill.rotations_max,
        t_gates_total=(bill.t_gates_total or 0) + each * (bill.rotations_total or 0),
    )


def precision_of(rounds: Iterable[Round]) -> float | None:
    """The finest that any of them aimed at."""
    return min(filter(None, (each.known.get("precision") for each in rounds)), default=None)


def total(bills: Iterable[Bill], gates: bool = True) -> Bill:
    """The sum of some bills, with the gates of those that count any."""
    bills = list(bills)
    with_gates = [bill for bill in bills if gates and bill.two_qubit_max is not None]
    counts: dict[str, Any] = {}
    for name in ("n_qubits", *(f"{kind}_{part}" for kind in _KINDS for part in ("max", "total"))):
        values = [getattr(bill, name) for bill in with_gates]
        # The jobs in a checkpoint of version 4 or earlier have only their two-qubit gates.
        if values and None not in values:
            counts[name] = sum(values) if name.endswith("_total") else max(values)
    return Bill(
        **asdict(sum(bills, Cost())),
        **counts,
        estimated=any(bill.estimated for bill in with_gates),
        note=next((bill.note for bill in with_gates if bill.note), ""),
    )


def limits_gates(budget: Budget | None) -> bool:
    return budget is not None and (budget.two_qubit_max, budget.two_qubit_total) != (None, None)


def limits_shots(budget: Budget | None) -> bool:
    """Whether it limits a total that grows with the shots. One on depth or circuits does not."""
    totals = ("n_shots", "t_total", "two_qubit_total")
    return budget is not None and not _limits(budget).keys().isdisjoint(totals)


def excess(bill: Bill, budget: Budget, share: float = 1.0) -> str:
    """The limits that a bill passes, in words. Totals may take only a share of theirs."""
    return "; ".join(
        f"{name} would be {getattr(bill, name):,.6g}, where {limit:,.6g} is allowed"
        for name, limit in _limits(budget).items()
        if (getattr(bill, name) or 0) * (1 - _ROUNDING)
        > limit * (1 if name.endswith("_max") else share)
    )


def check_within(bill: Bill, budget: Budget, share: float = 1.0) -> None:
    """Refuse a bill that passes any limit."""
    if passed := excess(bill, budget, share):
        raise BudgetError(f"The run would exceed its budget: {passed}.")


def _limits(budget: Budget) -> dict[str, float]:
    limits = {each.name: getattr(budget, each.name) for each in fields(budget)}
    return {name: limit for name, limit in limits.items() if limit is not None}
