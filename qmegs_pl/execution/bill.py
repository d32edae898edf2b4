"""What a run would cost, and the most that it may."""

from dataclasses import dataclass, fields

from .. import _checks
from ..signal import Cost


@dataclass(frozen=True)
class Bill(Cost):
    """A `Cost`, with gate counts. These are None for a source that has no hardware circuits.

    Attributes:
        two_qubit_max: The two-qubit gates of the deepest circuit.
        two_qubit_total: The two-qubit gates summed over every shot.
        estimated: True if later rounds depend on data, so that this is only a forecast.
    """

    two_qubit_max: int | None = None
    two_qubit_total: int | None = None
    estimated: bool = False

    def __str__(self) -> str:
        text = ("about " if self.estimated else "") + super().__str__()
        if self.two_qubit_max is None:
            return text
        return (
            f"{text}; two-qubit gates: {self.two_qubit_max:,} in the deepest circuit, "
            f"{self.two_qubit_total:,} over all shots"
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


def overrun(bill: Bill, budget: Budget, share: float = 1.0) -> str:
    """The limits that the bill passes, as text. Totals may take only a share of theirs."""
    return "; ".join(
        f"{name} would be {getattr(bill, name):,.6g}, where {limit:,.6g} is allowed"
        for name, limit in _limits(budget).items()
        if (getattr(bill, name) or 0) > limit * (1 if name.endswith("_max") else share)
    )


def _limits(budget: Budget) -> dict[str, float]:
    limits = {field.name: getattr(budget, field.name) for field in fields(budget)}
    return {name: limit for name, limit in limits.items() if limit is not None}
