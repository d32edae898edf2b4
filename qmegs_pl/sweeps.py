"""Follows an estimator's fitted peaks through other signals and sources."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from . import schedules
from ._checks import Array
from .errors import warn
from .execution.bill import Bill, check_within, limits_gates, total
from .execution.experiment import Experiment
from .execution.runner import Options, Runner
from .inference.analysis import signal_depth
from .inference.matching import Lines, Match
from .inference.result import Result
from .schedules.deepening import both_ways
from .schedules.settings import Settings
from .signal import Cost, Signal
from .sources.base import experiment_of, is_source


class Follower:
    """Measures sources as a fitted signal was measured. Each measurement gets fresh shots."""

    def __init__(
        self, signal: Signal, settings: Settings, rng: np.random.Generator, options: Options
    ) -> None:
        self._signal, self._rng, self._options = signal, rng, options
        self._settings = replace(settings, depth=signal_depth(signal))

    def measure(self, item: object) -> Signal:
        if isinstance(item, Signal):
            return item
        request = list(schedules.repeated_rows(self._signal, self._settings))
        with Runner(self._experiment(item), self._rng, self._options, request) as runner:
            return schedules.repeat(runner, self._signal, self._settings)

    def check(self, items: Sequence[object]) -> None:
        """Refuse, before the first shot, any item or gradient that a device or the budget would."""
        budget, bills = self._options.budget, list[Bill]()
        rounds = list(schedules.repeated_rows(self._signal, self._settings))
        times, shots = np.concatenate([t for t, _, _ in rounds]), max(n for _, _, n in rounds)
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

    def follow(self, fitted: Result, items: Sequence[object]) -> list[Array]:
        """For each item, an array of the energies above the weights. A lost peak gives NaN."""
        peaks = zip(fitted.peaks, fitted.clusters, strict=True)
        known = [None if "insignificant" in peak.flags else cluster for peak, cluster in peaks]
        real, lines = [*map(bool, known)], Lines([*filter(None, known)], fitted)
        last, results = np.array([peak.eigenvalue for peak in fitted.peaks]), []
        for number, item in enumerate(items):
            signal = self.measure(item)
            result = self._settings.analyse(signal)
            # The step from the fit to the first item is no part of a sweep.
            found = iter(lines.advance(result, stepped=number > 0))
            matches = [next(found) if each else None for each in real]
            # A fitted peak that was only noise is continued by a bump that is only noise.
            bumps = (peak for peak in result.peaks if "insignificant" in peak.flags)
            values = np.full((2, last.size), np.nan)
            for k, each in enumerate(matches):
                peak = each.peak if each else None if real[k] else next(bumps, None)
                if peak:
                    values[:, k] = peak.eigenvalue, peak.weight
                if problem := _problem(each, real[k]):
                    where = f"In item {number}, the" if len(items) > 1 else "The"
                    warn(f"{where} peak last seen at {last[k]:.6g} {problem}")
            last = np.where(np.isnan(values[0]), last, values[0])
            experiment: Any = None if isinstance(item, Signal) else self._experiment(item)
            if experiment and experiment.traced:
                from .gradients.peaks import differentiable

                values = differentiable(
                    experiment, signal, result.fit, matches, values, self._rng, self._options
                )
            results.append(values)
        return results

    def _experiment(self, source: object) -> Experiment:
        if not is_source(source):
            raise TypeError(f"Expected a source or a Signal, but got {type(source).__name__}.")
        return experiment_of(source, schedules.tolerance(self._settings))


def _problem(found: Match | None, real: bool) -> str | None:
    if not real:
        return "is insignificant, and must not be quoted."
    if found is None:
        return "is lost: no significant peak continues it beyond doubt, so it is given as NaN."
    if found.shared:
        return "has merged with another, as at a crossing. Both are given as their weighted mean."
    return f"is now {' and '.join(found.peak.flags)}." if found.peak.flags else None
