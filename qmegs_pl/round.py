"""A round: rows that are planned together, before the data of any of them is seen."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypedDict

import numpy as np

from ._checks import Array, Window
from .signal import Signal, join, select


class Known(TypedDict, total=False):
    """The metadata of a round. Its keys are stored in checkpoints, and most are a `Signal`'s."""

    depth: float | None
    window: Window | None
    bounds: Window | None
    precision: float | None
    #: In a run of several Trotter steps: the one that is searched, and this round's own.
    step: float
    steps: float
    #: In such a run, the bound of a step that was fallen back on.
    bias: float
    bias_from: str
    #: The factor of an observable that is added to H. It alone is not for the signal.
    strength: float


#: "sending" has no id yet, "queued" may also be running, and "refused" never reached a queue.
State = Literal["sending", "queued", "done", "failed", "cancelled", "refused"]


@dataclass(eq=False)
class Job:
    """Some rows of a round, sent to a vendor in one piece.

    Attributes:
        token: Our own name for it, by which it is found if the vendor's reply is lost.
        bill: The fields of its `Bill`.
        address: Which queue holds it.
        id: The vendor's name for it.
        closed: Whether it has ended, and whatever it measured has been stored.
        kept: The rows that it measured. A job that failed may have measured some.
    """

    token: str
    rows: Array
    bill: dict[str, Any]
    address: dict[str, str]
    state: State = "sending"
    id: str | None = None
    reason: str = ""
    closed: bool = False
    kept: Array = field(default_factory=lambda: np.empty(0, int))

    @property
    def name(self) -> str:
        return self.id or self.token

    @property
    def is_duplicate(self) -> bool:
        """Whether the vendor made it from a repeated request. Its id then serves as its token."""
        return self.token == self.id and self.state == "cancelled"

    @property
    def wasted(self) -> Array:
        """The rows that were submitted in vain."""
        ended = self.closed and self.state != "refused"
        return np.setdiff1d(self.rows, self.kept) if ended else self.rows[:0]

    @property
    def ending(self) -> str:
        outcome = "was cancelled" if self.state == "cancelled" else self.state
        return f"Job {self.name} {outcome}" + (f": {self.reason}" if self.reason else "")


@dataclass
class Round:
    """The rows that one round asks for, the jobs sent for them, and the batches measured.

    Attributes:
        done: Each measured batch's rows and their signal. It is only ever added to.
    """

    number: int
    times: Array
    phases: Array
    shots: int
    known: Known
    done: list[tuple[Array, Signal]] = field(default_factory=list)
    jobs: list[Job] = field(default_factory=list)
    # The latest result of `signal`, by its number and its count of batches. A run asks for every
    # earlier round's again after each new one.
    _latest: dict[tuple[int, int], Signal] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    @property
    def strength(self) -> float:
        return self.known.get("strength", 0.0)

    @property
    def open_jobs(self) -> list[Job]:
        return [job for job in self.jobs if not job.closed]

    @property
    def unsent(self) -> Array:
        """The rows that are neither measured nor in an open job."""
        left = np.ones(self.times.size, bool)
        for rows in (*(rows for rows, _ in self.done), *(job.rows for job in self.open_jobs)):
            left[rows] = False
        return np.flatnonzero(left)

    def signal(self, number: int) -> Signal:
        """The measured rows, in the order asked for, as a signal's round of this number."""
        if (key := (number, len(self.done))) not in self._latest:
            self._latest = {key: self._in_order(number)}
        return self._latest[key]

    def _in_order(self, number: int) -> Signal:
        done = sorted(self.done, key=lambda batch: batch[0][0])
        signal = _joined([part for _, part in done])
        rows = np.concatenate([rows for rows, _ in done])
        if len(signal) == rows.size and (np.diff(rows) < 0).any():
            signal = select(signal, np.argsort(rows))
        known: dict[str, Any] = {
            name: value for name, value in self.known.items() if value is not None
        }
        known.pop("strength", None)
        return replace(signal, rounds=np.array(number), **known)


def measured(rounds: list[Round], strength: float = 0.0) -> Signal | None:
    """Everything that the rounds have measured of one Hamiltonian."""
    own = (each for each in rounds if each.strength == strength)
    signals = [each.signal(number) for number, each in enumerate(own) if each.done]
    return _joined(signals) if signals else None


def _joined(signals: list[Signal]) -> Signal:
    return signals[0] if len(signals) == 1 else join(signals)
