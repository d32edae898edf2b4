"""A run to a precision: which Trotter steps it measures, how narrow each must be, and when it ends.

`policy.next_round` takes each step to its target. The run ends when the intervals that it would
report are within the precision, or when no round could narrow them.
"""

from dataclasses import replace

import numpy as np

from ..errors import LimitError
from ..execution.runner import Runner
from ..inference.advice import advised
from ..inference.error_budget import ErrorBudget
from ..inference.result import Result
from ..inference.steps import is_measured, steps_of
from ..inference.zero_step import reference_peaks
from ..round import Known
from . import spending, survey
from .driver import Driver, Goal, Outcome
from .settings import Settings
from .state import RunState, reducible

#: A bounded Trotter error may take this share of the precision.
BIAS_SHARE = 0.1
# Trotter error above this share of the precision leaves too little to aim at.
_MOST_TROTTER_SHARE = 0.5
# Phases E·t keep four digits at this precision relative to the energy.
_FINEST = 1e-12

# The shorter steps, as shares of the longest.
_FINER_STEPS = (0.5**0.5, 0.5)
# The half-widths of the longest step, of those between and of the shortest, as shares of the *room*
# that the shift leaves of the precision. The line's coefficients are about -1/3, 0 and 4/3, and the
# shortest step costs twice as much. So the least cost at a fixed variance is at 4/3 and 2/3. The
# steps between only check the line.
_SHARES_WITH_GAP = (1.3, 1.5, 0.65)
# With no gap, half of the room goes to the longest step's bound on the levels inside a peak.
_SHARES = (0.7, 1.0, 0.36)
# The most room, as a share of the precision.
_MOST_ROOM = 0.85
# With no guess at the shift, a first pass with this much room finds it cheaply.
_ROUGH_ROOM = 4.0
# A further step may be this share of the shortest or more, and there is one at most.
_LEAST_STEP_RATIO = 0.4
# A run that begins again does so at this share of its step or more, and at most so many times.
_LEAST_RESTART_RATIO = 0.25
_MAX_RESTARTS = 2
# Three measured steps cost about as much as one that is this many times shorter.
_MEASURING_COST = 6
# A bounded step that is this many times shorter than the first would cost far more than forecast.
_MOST_SHORTENING = 200


def counted_bias(bias: float, precision: float) -> float:
    """A bound on Trotter error, or 0 if it is too loose to meet. That must not drive a run."""
    return bias if bias <= _MOST_TROTTER_SHARE * precision else 0.0


def run(runner: Runner, settings: Settings) -> Result:
    precision = settings.given_precision
    low, high = settings.window or runner.experiment.window(1 / precision) or (-np.pi, np.pi)
    if precision < _FINEST * max(-low, high):
        raise ValueError(
            f"precision is {precision:g}, past the limit of {_FINEST:g} times the largest energy, "
            "where rounding takes over. Ask for a coarser one."
        )
    runner.finish()
    driver = Driver(runner)
    while True:
        try:
            outcome, result, states = _step(driver, settings)
        except LimitError as refusal:
            # A round that is under way has its own account of what was refused.
            if not runner.rounds or runner.rounds[-1].unsent.size:
                raise
            return advised(settings.analyse(driver.signal(), driver.fits), str(refusal))
        if not outcome.measured:
            break
    result = result or settings.analyse(driver.signal(), driver.fits)
    reasons = [outcome.stop, survey.cut_short(states[0]), _on_truncation_cap(states, result)]
    return advised(result, " ".join(filter(None, reasons)))


def _on_truncation_cap(states: list[RunState], result: Result) -> str:
    """What to do, if a tensor network's truncation kept a run from its precision."""
    widest = max((each.half_width for each in result.real_budgets), default=np.inf)
    if widest <= states[0].settings.given_precision:
        return ""
    if (cap := min(each.truncation_cap for each in states)) == np.inf:
        return ""
    return (
        f"Past an evolution time of {cap:.3g}, the tensor network's truncation is too large for "
        "this precision. Raise max_bond_dim."
    )


def _step(driver: Driver, settings: Settings) -> tuple[Outcome, Result | None, list[RunState]]:
    """Measure one more round if that would help. Otherwise give the result, if it is worked out."""
    precision = settings.given_precision
    states = _states(driver, settings)
    main = states[0]
    measured = is_measured(main.fitted.signal)
    rough = measured and driver.runner.root.guess() is None
    room = (_ROUGH_ROOM if rough else _MOST_ROOM) * precision
    if not measured:
        room = precision - counted_bias(main.fitted.signal.bias, precision)
    outcome = driver.advance(_goals(states, room, measured))
    if outcome.measured or not main.targets:
        return outcome, None, states

    result = settings.analyse(driver.signal(), driver.fits)
    widest = max((_width(each, states, precision) for each in result.real_budgets), default=0.0)
    if widest <= precision:
        return Outcome(False), result, states
    if outcome.stop:
        return outcome, result, states
    if measured:
        # The shift is itself measured, with about a third of the energy's error.
        shift = max(each.trotter - each.shots / 3 for each in result.real_budgets) / precision
        if shift > _MOST_TROTTER_SHARE:
            return _shorten(driver, settings, states, shift), result, states
    goals = _goals(states, 1.0, measured)
    reached = max(goal.state.width(precision) / goal.target for goal in (goals[0], goals[-1]))
    room = reached * min(0.95 * precision / widest, 0.9)
    if rough and reached > precision:
        room = min(1 - shift, _MOST_ROOM) * precision
    return driver.advance(_goals(states, room, measured)), result, states


def _states(driver: Driver, settings: Settings) -> list[RunState]:
    """The experiment at each step, longest first. The shorter ones begin after its survey."""
    main = driver.begun(settings, _main_variant(driver, settings))
    signal = driver.signal()
    if not is_measured(signal) or not main.targets or survey.next_round(main):
        return [main]
    step = main.variant["step"]
    finer = {*steps_of(signal)[1:], *(share * step for share in _FINER_STEPS)}
    return [main, *(_finer(driver, main, each) for each in sorted(finer, reverse=True))]


def _finer(driver: Driver, main: RunState, step: float) -> RunState:
    reference = reference_peaks(main.fitted, main.targets)
    variant = main.variant | Known(steps=step)
    return driver.begun(main.settings, variant, reference, bounds_inside=False)


def _main_variant(driver: Driver, settings: Settings) -> Known:
    """The step that is searched. Its rounds name it if the run may come to need another."""
    runner = driver.runner
    root = runner.root
    precision = max(settings.given_precision, spending.best_precision(root, runner.options.budget))
    if not runner.rounds:
        if root.stepping is None:
            return Known()
        # A step that was chosen for a small budget is too long for a run that resumes with more.
        tolerance = BIAS_SHARE * settings.given_precision
        provisional = root.bias > tolerance and root.bounded(tolerance).step != root.step
        step = root.stepping.step
        return Known(step=step, steps=step) if root.stepping.measured or provisional else Known()
    signal = driver.signal()
    if not signal.steps.any():
        return Known()
    assert signal.step is not None
    if signal.bias and not counted_bias(signal.bias, precision):
        return _bounded_variant(driver, precision, signal.step)
    known = Known(step=signal.step, steps=signal.step)
    return known | Known(bias=signal.bias, bias_from=signal.bias_from) if signal.bias else known


def _bounded_variant(driver: Driver, precision: float, longest: float) -> Known:
    """A step no longer than this one, whose error is bounded well within a precision."""
    bounded = driver.runner.root.bounded(BIAS_SHARE * precision)
    step = min(bounded.step or longest, longest)
    return Known(step=step, steps=step, bias=bounded.bias, bias_from=bounded.bias_from)


def _goals(states: list[RunState], room: float, measured: bool) -> list[Goal]:
    if not measured:
        return [Goal(states[0], room)]
    uses_gap = all(each.uses_gap for each in states[0].budgets)
    longest, between, shortest = _SHARES_WITH_GAP if uses_gap else _SHARES
    shares = [longest, *[between] * (len(states) - 2), shortest]
    return [Goal(state, share * room) for state, share in zip(states, shares, strict=False)]


def _width(budget: ErrorBudget, states: list[RunState], precision: float) -> float:
    """A reported half-width, less any part that no round of this run could narrow."""
    main, *finer = states
    # A shorter step's own bound on the levels inside a peak counts only if it is shallow.
    capped = main.capped or any(
        each.capped and each.budgets[0].inside for each in finer if each.budgets
    )
    shots_alone = capped or budget.damped
    trotter = budget.trotter if finer else counted_bias(budget.trotter, precision)
    gap = None if budget.gap_violated else main.gap
    rest = reducible(replace(budget, truncation=0.0), gap, precision, shots_alone)
    return rest + trotter + counted_bias(budget.truncation, precision)


def _shorten(driver: Driver, settings: Settings, states: list[RunState], shift: float) -> Outcome:
    """Add a shorter step, or begin again at a shorter one, or in the end at a bounded one.

    Args:
        shift: The Trotter part of the interval, over the precision.
    """
    main = states[0]
    step = main.variant["step"]
    shortest = states[-1].variant["steps"]
    # The part falls about as the step to one more than its order. It is to be half of its limit.
    order = main.fitted.signal.bias_order or 1
    ratio = (_MOST_TROTTER_SHARE / 2 / max(shift, _MOST_TROTTER_SHARE)) ** (1 / (1 + order))
    if ratio >= _LEAST_STEP_RATIO and len(states) <= 1 + len(_FINER_STEPS):
        _finer(driver, main, ratio * shortest)
        return Outcome(True)
    # Peaks that cannot be paired say nothing of how much too long the step is.
    shorter = min(max(ratio, _LEAST_RESTART_RATIO) * step, 0.99 * shortest)
    tried = {each.known["step"] for each in driver.runner.rounds}
    bounded = _bounded_variant(driver, settings.given_precision, shorter)
    if len(tried) <= _MAX_RESTARTS and shorter >= _MEASURING_COST * bounded["step"]:
        driver.begun(settings, Known(step=shorter, steps=shorter))
    elif _MOST_SHORTENING * bounded["step"] < max(tried):
        return Outcome(
            False,
            "The energies found at different Trotter steps disagree, even with shorter steps. "
            "Choose a short step yourself, with Trotter(step=...).",
        )
    else:
        driver.begun(settings, bounded)
    return Outcome(True)
