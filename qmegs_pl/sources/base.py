"""What all sources share, and the adapter for a user's own."""

import os
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol, TypeGuard, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array, Seed, Window
from ..execution.bill import Budget
from ..execution.experiment import Batch, Experiment, Stepping
from ..execution.runner import Options, Runner
from ..execution.workers import Executor
from ..io.checkpoint import Part, stored_part
from ..io.records import VERSION
from ..signal import INSTANT, Signal, both_quadratures
from .attributes import attributes, is_vague

#: Trotter bias is held to this share of the smallest standard error that the shots could give.
BIAS_SHARE = 0.25
#: Exact means have no statistical error to compare with, so the step is chosen as for this many.
SHOTS_FOR_EXACT = 1000
#: The search reaches this many times 1 / depth past the bounds, so no true peak is at its edge.
PADDING = 5.0

_AnySource = TypeVar("_AnySource")


class Aim(NamedTuple):
    """A run to a precision, for which a source may choose its formula.

    Attributes:
        two_qubit_max: The budget's limit on one circuit, or infinity.
        stored: The formula that the run began with, if it is being resumed.
    """

    precision: float
    two_qubit_max: float
    stored: Stepping | None


class Source(ABC):
    """Something that yields Hadamard-test outcomes."""

    #: Whether only whole times can be run.
    integer_times: bool = False
    _traced: bool = False
    _n_states: int = 1

    def _traced_values(self) -> list[Any]:
        return []

    def measure(
        self,
        times: ArrayLike,
        *,
        shots: int | None = 1,
        random_state: Seed = None,
        checkpoint: str | os.PathLike[str] | None = None,
        budget: Budget | None = None,
        executor: Executor | None = None,
        batch_size: int | None = None,
        progress: bool = True,
    ) -> Signal:
        """Measure X and then Y at each time. The last five arguments are as in `QMEGS.fit`.

        Args:
            times: Evolution times, of either sign.
            shots: The shots for each row, or None for a simulator's exact means.
            random_state: The seed of the shots, on a simulator that was given by name.
        """
        at = self._checked_times(times)
        n_shots = _checks.shots(shots)
        if at.size == 0:
            raise ValueError("times is empty: a signal needs at least one time.")
        information = n_shots * float(at @ at)
        options = Options(checkpoint, budget, executor, batch_size, progress)
        tolerance = BIAS_SHARE / information**0.5 if information else None
        experiment = as_begun(self, options)._experiment(tolerance, at_most_default=True)
        window = experiment.window(float(np.abs(at).max()) or 1.0)
        # Version 1.2.0 identified a request for the overlaps alone by the circuits' own times.
        request = [at + INSTANT * (self._n_states > 1), n_shots]
        with Runner(experiment, random_state, options, request) as runner:
            planned = runner.propose(*both_quadratures(at), n_shots, {"window": window})
            return runner.measure(planned)

    @abstractmethod
    def _experiment(self, tolerance: float | None, at_most_default: bool = False) -> Experiment:
        """Fix the Trotter step, so that its bias is within the tolerance or else a default."""

    def _cheapest(self, tolerance: float, aim: Aim) -> Experiment:
        """The experiment that reaches a precision in the fewest gates."""
        return self._experiment(tolerance)

    def _cheapest_bounded(self, tolerance: float, stored: Stepping | None) -> Experiment:
        """The experiment with the fewest gates whose Trotter error has a bound within a tolerance.

        Args:
            stored: The formula that the run began with, if it is being resumed.
        """
        return self._experiment(tolerance)

    def _as_begun(self, stored: Part) -> "Source":
        """The source with the states that a checkpoint chose for it."""
        return self

    def _checked_times(self, times: ArrayLike) -> Array:
        at = _checks.vector("times", times)
        if at.size > _checks.MAX_SAMPLES:
            raise ValueError(f"{at.size:,} times are past the limit of {_checks.MAX_SAMPLES:,}.")
        if self.integer_times:
            _checks.whole_times(at)
        return at


class Measurable(Protocol):
    """Any source, a user's own included."""

    def measure(self, times: Array, *, shots: int | None, random_state: int) -> Signal: ...


def is_source(thing: object) -> TypeGuard[Measurable]:
    return callable(getattr(thing, "measure", None))


def is_ours(source: object) -> TypeGuard[Source]:
    """Whether it is one of our sources, and has no ``measure`` of its own to be run through."""
    if not isinstance(source, Source):
        return False
    overridden = type(source).measure is not Source.measure or "measure" in vars(source)
    return not overridden


def n_states(source: object) -> int:
    return source._n_states if isinstance(source, Source) else 1


def is_traced(source: object) -> bool:
    """Whether a derivative is being taken through it."""
    return is_ours(source) and source._traced


def traced_values(source: object) -> list[Any]:
    """The values through which a derivative is being taken, or may have been meant to be."""
    return source._traced_values() if is_ours(source) else []


def as_begun(source: _AnySource, options: Options) -> _AnySource:
    """The source as the call's checkpoint began it. Today's choice of a state might differ."""
    if not isinstance(source, Source):
        return source
    stored = stored_part(options.checkpoint, options.part_number)
    if stored is None and (first := stored_part(options.checkpoint, 0)) and first.version < VERSION:
        # The later points of a sweep keep to the formula of that version, with states of their own.
        stored = Part("", 0, states=[], version=first.version)
    return cast(_AnySource, source._as_begun(stored) if stored else source)


def experiment_of(source: Measurable, tolerance: float, aim: Aim | None = None) -> Experiment:
    """The experiment of any source."""
    if is_ours(source):
        return source._cheapest(tolerance, aim) if aim else source._experiment(tolerance)
    return _UserExperiment(source)


def bounded_experiment(source: Measurable, tolerance: float, options: Options) -> Experiment:
    """The experiment of any source at one Trotter step, as the call's checkpoint began it."""
    source = as_begun(source, options)
    if not is_ours(source):
        return _UserExperiment(source)
    begun = stored_part(options.checkpoint, options.part_number)
    stored = Stepping(*begun.stepping) if begun and begun.stepping else None
    return source._cheapest_bounded(tolerance, stored)


class _UserExperiment(Experiment):
    """A source known only by ``measure``, and optionally ``window`` and ``integer_times``."""

    any_phase = False
    reverses = True
    paid = True
    # Times in one call, which is as much as a failure can lose.
    _BATCH_TIMES = 1000

    def __init__(self, source: Measurable) -> None:
        self._source = source
        self.origin = type(source).__name__
        self.integer_times = bool(getattr(source, "integer_times", False))
        if isinstance(source, Source):
            self.states = source._experiment(None).states

    def window(self, depth: float) -> Window | None:
        if isinstance(self._source, Source):
            return self._source._experiment(None).window(depth)
        window = getattr(self._source, "window", None)
        return None if window is None else _checks.window(window)

    def identity(self) -> object:
        if isinstance(self._source, Source):
            return self._source._experiment(None).identity()
        return repr(self._source)

    def attributes(self) -> dict[str, str]:
        source = self._source
        return attributes(source) if isinstance(source, Source) or is_vague(source) else {}

    def settings(self) -> object:
        return self._source._experiment(None).settings() if isinstance(self._source, Source) else []

    def batches(self, rows: Batch, size: int | None) -> list[Array]:
        size = 2 * (max(size // 2, 1) if size else self._BATCH_TIMES)
        return np.split(np.arange(rows.times.size), np.arange(size, rows.times.size, size))

    def measure(self, batch: Batch) -> Signal:
        shots = int(batch.shots[0]) or None
        signal = self._source.measure(batch.times[::2], shots=shots, random_state=batch.seed)
        if not isinstance(signal, Signal):
            raise TypeError(f"A source's measure must return a Signal, but gave {signal!r}.")
        return signal
