"""What an estimator measures: the times, phases and shots of each round."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._checks import Array
from ..execution.experiment import Experiment, Stepping
from ..execution.runner import Options, Runner
from ..inference.result import Result
from ..io.checkpoint import stored_part
from ..round import Known
from ..signal import Signal, both_quadratures
from ..sources.base import Aim, Measurable, as_begun, experiment_of
from . import adaptive, gaussian, precision, spending
from .ground import with_state
from .settings import Settings
from .times import both_ways

# The precision that a budget affords depends on the formula, which is chosen again so many times.
_FORMULA_ROUNDS = 3


def tolerance(settings: Settings) -> float:
    """The Trotter bias to allow."""
    if settings.precision is not None:
        return precision.BIAS_SHARE * settings.precision
    return gaussian.tolerance(settings) / (2 if settings.schedule == "adaptive" else 1)


def experiment_for(source: Measurable, settings: Settings, options: Options) -> Experiment:
    """The source's experiment, as a checkpoint began it, or else with the cheapest formula.

    A budget that cannot buy the precision gets the formula for the precision that it could.
    """
    source = as_begun(source, options)
    aim = aim_of(settings.precision, options) if settings.precision else None
    experiment = experiment_of(source, tolerance(settings), aim)
    for _ in range(_FORMULA_ROUNDS):
        if aim is None or aim.stored or experiment.stepping is None:
            break
        affordable = spending.best_precision(experiment, options.budget)
        if affordable <= 1.5 * aim.precision:
            break
        # A second-order step grows as the root of its tolerance, and the budget then buys more.
        aim = aim._replace(precision=aim.precision ** (1 / 3) * affordable ** (2 / 3))
        experiment = experiment_of(source, precision.BIAS_SHARE * aim.precision, aim)
    return experiment


def aim_of(precision: float, options: Options) -> Aim | None:
    """What a formula is chosen for. None if a checkpoint of version 1 began with a bounded one."""
    begun = stored_part(options.checkpoint, options.part_number)
    if begun and not begun.stepping and begun.kind == "signal":
        return None
    most = options.budget.two_qubit_max if options.budget else None
    stored = Stepping(*begun.stepping) if begun and begun.stepping else None
    return Aim(precision, np.inf if most is None else most, stored)


def run(runner: Runner, settings: Settings) -> Result:
    """Measure every round, and find the peaks."""
    settings = replace(settings, ideal=runner.root.ideal)
    if settings.precision is not None:
        result = precision.run(runner, settings)
    elif settings.in_rounds:
        result = adaptive.run(runner, settings)
    else:
        result = settings.result(runner.measure(gaussian.only_round(runner, settings)))
    return with_state(result, runner.root)


def repeated_rows(fitted: Signal, settings: Settings) -> Iterator[tuple[Array, Array, int]]:
    """The times, phases and shots of X and Y at a signal's times, round by round.

    Phases that were chosen for one spectrum would be blind to parts of another.
    """
    for number in np.unique(fitted.rounds):
        rows = fitted.rounds == number
        first = rows & (fitted.phases != np.pi / 2)
        times = fitted.times[first if first.any() else rows]
        shots = max(int(fitted.shots[rows].max()), settings.shots) if settings.shots else 0
        yield *both_quadratures(times), shots if fitted.shots.any() else 0


def repeat(runner: Runner, fitted: Signal, settings: Settings) -> Signal:
    """Measure another source as a signal was measured."""
    shallowest = float(np.abs(fitted.times[fitted.rounds == fitted.rounds.min()]).max()) or 1.0
    known = settings.known(runner.experiment.window(shallowest))
    known |= Known(depth=fitted.depth, precision=fitted.precision)
    for times, phases, shots in repeated_rows(fitted, settings):
        rows = both_ways(times, phases, runner.experiment)
        signal = runner.measure(runner.propose(*rows, shots, known))
    return signal
