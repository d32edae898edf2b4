"""What a progress bar says of a run: its present answer, and the evolution time that it needs."""

from collections.abc import Mapping, Sequence

from ..execution.experiment import Experiment
from ..inference.round_fit import RoundFit
from ..inference.steps import steps_of
from ..inference.wording import plus_minus
from ..inference.zero_step import budget_at_zero_step
from ..sampler import mean_time
from ..signal import Signal
from . import spending
from .settings import Settings
from .sizes import RoundPlan


def present_estimate(signal: Signal, fits: Mapping[float, RoundFit]) -> str:
    """The first level that would be reported, from the fits at each Trotter step.

    It has an interval only if no flag speaks against one.
    """
    searched, *shorter = steps_of(signal)
    main = fits.get(searched)
    if main is None or not main.reported:
        return ""
    finer = [fits[step] for step in shorter if step in fits]
    budget = budget_at_zero_step(main.reported[0], main, finer)
    energy = main.options.wrap(budget.value)
    if budget.insignificant:
        return ""
    return (
        f"E near {energy:.3g}" if budget.flags else f"E = {plus_minus(energy, budget.half_width)}"
    )


def time_of(plans: Sequence[RoundPlan], experiment: Experiment) -> float:
    """The evolution time of some rounds over all their shots. An exact mean counts as one shot."""
    counted = [plan._replace(shots=max(plan.shots, 1)) for plan in plans]
    return spending.forecast(counted, experiment, spending.GateRate()).t_total / experiment.copies


def fixed_time(settings: Settings, experiment: Experiment) -> float | None:
    """The adaptive schedule's evolution time, which is that of the Gaussian one. Else None."""
    if settings.precision is not None or not settings.in_rounds:
        return None
    each_shot = mean_time(settings.given_depth, settings.sigma, experiment.integer_times)
    return 2 * settings.samples * max(settings.shots, 1) * each_shot
