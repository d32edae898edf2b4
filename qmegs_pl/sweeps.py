"""Follows an estimator's fitted peaks through other signals and sources."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from . import schedules
from ._checks import Array
from .errors import warn
from .execution.bill import Bill, check_within, limits_gates, total
from .execution.experiment import Experiment
from .execution.runner import Options, Runner
from .inference.analysis import signal_depth
from .inference.level_tracking import LevelTracker, Match
from .inference.peaks import Peak, half_width
from .inference.result import Result
from .inference.wording import meaning
from .schedules.ground import with_state
from .schedules.outlook import fixed_time
from .schedules.settings import Settings
from .schedules.times import both_ways
from .signal import Cost, Signal, check_one_state
from .sources.base import Measurable, as_begun, experiment_of, is_source, is_traced, n_states


class Point(NamedTuple):
    """The fitted peaks as found in one item. A lost one is None, and its values are NaN.

    Attributes:
        values: Their energies above their weights, which may carry a gradient.
    """

    peaks: list[Peak | None]
    values: Array


class Repeater:
    """Measures sources as a fitted signal was measured. Each measurement gets fresh shots."""

    def __init__(
        self, signal: Signal, settings: Settings, rng: np.random.Generator, options: Options
    ) -> None:
        self._signal = signal
        self._rng = rng
        self._options = options
        self._settings = replace(settings, depth=signal_depth(signal))
        # The lowest level of another source may be far lighter, or have closer neighbours, than
        # the fitted times could show.
        afresh = replace(settings, precision=settings.precision or signal.precision)
        in_rounds = afresh.precision or (afresh.in_rounds and afresh.depth)
        self._afresh = afresh if afresh.lowest and in_rounds else None

    def measure(self, item: object) -> Signal:
        return item if isinstance(item, Signal) else self._repeated(self._experiment(item))

    def _repeated(self, experiment: Experiment) -> Signal:
        request = list(schedules.repeated_rows(self._signal, self._settings))
        with Runner(experiment, self._rng, self._options, request) as runner:
            self._options.bar.expected = sum(
                float(np.abs(times).sum()) * max(shots, 1) for times, _, shots in request
            )
            return schedules.repeat(runner, self._signal, self._settings)

    def check(self, items: Sequence[object], repeated: bool = False) -> None:
        """Refuse, before the first shot, any item or gradient that a device or the budget would.

        Args:
            repeated: Whether the fitted times are to be used, even for the lowest levels.
        """
        if self._afresh and not repeated:
            for item in (item for item in items if not isinstance(item, Signal)):
                _source(item)
            return
        budget = self._options.budget
        bills: list[Bill] = []
        rounds = list(schedules.repeated_rows(self._signal, self._settings))
        times = np.concatenate([t for t, _, _ in rounds])
        shots = max(n for _, _, n in rounds)
        sources = [item for item in items if not isinstance(item, Signal)]
        experiments: list[Any] = [self._experiment(source) for source in sources]
        if not (budget or any(experiment.paid for experiment in experiments)):
            return
        for experiment in experiments:
            runner = Runner(experiment, 0, Options())
            planned = [runner.propose(*both_ways(t, p, experiment), n, {}) for t, p, n in rounds]
            bills.append(runner.bill(*planned, gates=limits_gates(budget)))
            if experiment.traced and shots and experiment.tapes.propagator.for_vendors:
                from .gradients.shifts import Shifts

                shifts = Shifts(experiment, shots)
                shifts.check(times)
                # Its times and gates depend on the data, and are checked once they are drawn.
                cost = shifts.cost(times)
                once = Bill(n_circuits=cost.n_circuits, n_shots=cost.n_shots)
                bills += [once] * experiment.copies
        if budget:
            check_within(total(bills), budget)

    def gradient_cost(self, source: object) -> Cost:
        from .gradients.shifts import Shifts
        from .sources.on_device import DeviceExperiment

        experiment = self._experiment(source)
        if not isinstance(experiment, DeviceExperiment):
            raise TypeError(f"Only a HadamardTest has gradients, but got {type(source).__name__}.")
        rounds = list(schedules.repeated_rows(self._signal, self._settings))
        shots = max(n for _, _, n in rounds)
        if not shots or not experiment.tapes.propagator.for_vendors:
            return Cost()
        times = np.concatenate([times for times, _, _ in rounds])
        return Shifts(experiment, shots, everything=True).cost(times)

    def follow(self, fitted: Result, items: Sequence[object]) -> list[Point]:
        find = (_lowest if self._settings.lowest else _Continuation)(fitted)
        points = []
        bar = self._options.bar
        with bar.sweep(len(items)):
            for number, item in enumerate(items):
                bar.item = number
                result = self._result(item)
                peaks, matches, problems = find(result)
                for problem in problems:
                    bar.clear()
                    within = f"In item {number}, {problem[0].lower()}{problem[1:]}"
                    warn(within if len(items) > 1 else problem)
                points.append(Point(peaks, self._values(item, result, peaks, matches)))
        # The lowest levels pass on each item's own warnings.
        if fitted.precision and not self._settings.lowest:
            _warn_of_wide_intervals(points, fitted.precision)
        return points

    def _values(
        self, item: object, result: Result, peaks: list[Peak | None], matches: list[Match | None]
    ) -> Array:
        """The peaks' energies above their weights, with a gradient if the item is traced."""
        values = np.full((2, len(peaks)), np.nan)
        for k, peak in enumerate(peaks):
            values[:, k] = (peak.eigenvalue, peak.weight) if peak else np.nan
        if not is_traced(item):
            return values
        from .gradients.peaks import differentiable

        experiment: Any = self._experiment(item)
        return differentiable(
            experiment, result.signal, result.fit, matches, values, self._rng, self._options
        )

    def _result(self, item: object) -> Result:
        if isinstance(item, Signal):
            return self._settings.result(item)
        if not (settings := self._afresh):
            experiment = self._experiment(item)
            settings = replace(self._settings, ideal=experiment.ideal)
            return with_state(settings.result(self._repeated(experiment)), experiment)
        # A gradient needs all its rows at one Trotter step.
        experiment = (
            self._experiment(item)
            if is_traced(item)
            else schedules.experiment_for(_source(item), settings, self._options)
        )
        with Runner(experiment, self._rng, self._options, settings.request) as runner:
            self._options.bar.expected = fixed_time(settings, experiment)
            return schedules.run(runner, settings)

    def _experiment(self, source: object) -> Experiment:
        begun = as_begun(_source(source), self._options)
        return experiment_of(begun, schedules.tolerance(self._settings))


#: For each fitted peak, what stands for it in another result and its match. Then any warnings.
_Found = tuple[list[Peak | None], list[Match | None], list[str]]


class _Continuation:
    """Finds each fitted peak again, in one result after another."""

    def __init__(self, fitted: Result) -> None:
        found = zip(fitted.budgets, fitted.clusters, strict=True)
        known = [None if budget.insignificant else cluster for budget, cluster in found]
        self._real = [*map(bool, known)]
        self._tracker = LevelTracker([*filter(None, known)], fitted)
        self._last = [peak.eigenvalue for peak in fitted.peaks]
        self._begun = False

    def __call__(self, result: Result) -> _Found:
        # The step from the fit to the first item is no part of a sweep.
        found = iter(self._tracker.advance(result, stepped=self._begun))
        self._begun = True
        matches = [next(found) if each else None for each in self._real]
        # A fitted peak that was only noise is continued by a bump that is only noise.
        bumps = (peak for peak in result.peaks if "insignificant" in peak.flags)
        peaks: list[Peak | None] = []
        problems = []
        for k, (each, real) in enumerate(zip(matches, self._real, strict=True)):
            peak = _peak_of(each) if each else None
            if not real:
                peak = next(bumps, None)
            peaks.append(peak)
            if problem := _problem(each, real):
                problems.append(f"The peak last seen at {self._last[k]:.6g} {problem}")
            self._last[k] = peak.eigenvalue if peak else self._last[k]
        return peaks, matches, problems


def _peak_of(found: Match) -> Peak:
    """The sweep knows that a shared peak holds several levels, even where its fit cannot tell."""
    flags = found.peak.flags
    merged = found.shared and "unresolved" not in flags
    return replace(found.peak, flags=(*flags, "unresolved")) if merged else found.peak


def _warn_of_wide_intervals(points: Sequence[Point], precision: float) -> None:
    """One warning for all the items whose unflagged peaks fall short of the fit's precision."""
    widths = [
        max((half_width(peak) for peak in point.peaks if peak and not peak.flags), default=0.0)
        for point in points
    ]
    wide = [str(number) for number, width in enumerate(widths) if width > precision]
    if wide:
        where = f" in item{'s' * (len(wide) > 1)} {', '.join(wide)}" if len(points) > 1 else ""
        warn(
            f"At the fitted times the precision of {precision:g} was not reached{where}: the "
            f"widest interval is ±{max(widths):.2g}. return_peaks=True gives each interval. For "
            "narrower ones, raise shots with set_params, or fit each source."
        )


def _lowest(fitted: Result) -> Callable[[Result], _Found]:
    def find(result: Result) -> _Found:
        pairs = zip(result.peaks, result.clusters, strict=True)
        matches: list[Match | None] = [Match(p, c, False) for p, c in pairs if c]
        matches += [None] * (len(fitted.peaks) - len(matches))
        return [each.peak if each else None for each in matches], matches, [*result.warnings]

    return find


def _source(item: object) -> Measurable:
    if not is_source(item):
        raise TypeError(
            "Expected a source, such as qm.HadamardTest(hamiltonian, state), or a Signal, but got "
            f"{type(item).__name__}."
        )
    check_one_state(n_states(item))
    return item


def _problem(found: Match | None, real: bool) -> str | None:
    if not real:
        return "is insignificant: it cannot be told from noise, and must not be quoted."
    if found is None:
        return (
            "is lost: no peak here is clearly the same level, so it is given as NaN. Take smaller "
            "steps between the items, or fit this one by itself."
        )
    if found.shared:
        return "has merged with another, as at a crossing. Both are given as their weighted mean."
    flags = found.peak.flags
    findings = "; ".join(meaning(flag).finding for flag in flags)
    return f"is now {' and '.join(flags)}: {findings}." if flags else None
