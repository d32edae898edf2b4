"""What a run would cost, and the most that it may."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property

import numpy as np

from .. import _checks
from .._checks import Array
from ..errors import BudgetError
from ..round import Round
from ..signal import Cost, Signal, needs_circuit

#: From rows' times, and their places in a round, to the two-qubit gates of their circuits.
GateCounter = Callable[[Array, Array], Array]
# A total that is summed in another order may pass a limit by this share.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Bill(Cost):
    """A `Cost`, with gate counts. These are None for a source that has no hardware circuits.

    Attributes:
        two_qubit_max: The two-qubit gates of the deepest circuit.
        two_qubit_total: The two-qubit gates summed over every shot.
        estimated: True if later rounds depend on data, so that this is only a forecast.
        note: On a vendor's device, which gates are counted. A dry run adds any cheaper option.
    """

    two_qubit_max: int | None = None
    two_qubit_total: int | None = None
    estimated: bool = False
    note: str = field(default="", compare=False)

    def __str__(self) -> str:
        text = ("about " if self.estimated else "") + super().__str__()
        return "; ".join(filter(None, [text, gates_text(self)]))


def gates_text(bill: Bill) -> str:
    if bill.two_qubit_max is None:
        return ""
    return (
        f"two-qubit gates: {bill.two_qubit_max:,} in the deepest circuit, "
        f"{bill.two_qubit_total:,} over all shots{f'. {bill.note}' if bill.note else ''}"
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
            pairs = count(np.abs(signal.times[run]), rows[run]) if count else None
            ran.append(bill_of(signal.cost, pairs, signal.shots[run]))
        bills = [bill for bill in (*self._jobs, *ran) if bill.n_circuits] or ran
        return total(bills, gates=all(bill.two_qubit_max is not None for bill in bills))


def bill_of(cost: Cost, pairs: Array | None = None, shots: Array | None = None) -> Bill:
    """A cost, with the gates of circuits that have so many two-qubit gates and shots each."""
    if pairs is None or shots is None:
        return Bill(**asdict(cost))
    deepest, summed = int(pairs.max(initial=0)), int(pairs.astype(float) @ shots)
    return Bill(**asdict(cost), two_qubit_max=deepest, two_qubit_total=summed)


def total(bills: Iterable[Bill], gates: bool = True) -> Bill:
    """The sum of some bills, with the gates of those that count any."""
    bills = list(bills)
    counted = [bill for bill in bills if gates and bill.two_qubit_max is not None]
    return Bill(
        **asdict(sum(bills, Cost())),
        two_qubit_max=max((bill.two_qubit_max or 0 for bill in counted), default=None),
        two_qubit_total=sum(bill.two_qubit_total or 0 for bill in counted) if counted else None,
        note=next((bill.note for bill in counted if bill.note), ""),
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
