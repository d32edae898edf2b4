"""Fits a run to a budget on its totals, so that asking for more never gives less.

A run that cannot afford its precision aims at the narrowest interval that it can afford.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..execution.bill import Bill, Budget, total
from ..execution.experiment import Experiment
from .settings import Settings
from .sizes import LEAST_WEIGHT, Design, RoundPlan

# No run reaches a half-width in less total time than this over it. The cheapest take about 35.
_LEAST_TIME = 30.0
# Measuring the Trotter shift at three steps multiplies the gates by about this much, or more.
_THREE_STEPS = 5.0
# A survey at the depth for a precision takes about 20 / precision of total time if it has a count.
# Otherwise it takes 0.7 / min_weight² times that. It is to be a fifth of a budget at most.
_COUNTED_SURVEY_TIME = 5 * 20.0
_OPEN_SURVEY_TIME = 5 * 0.7
# A forecast is of mean times, and the times that are drawn may add up to this much more.
_SCATTER = 1.03
# The most by which a target is relaxed. No precision is finer than this share of the energies.
_MOST_SLACK = 1e13


class GateRate(NamedTuple):
    """The two-qubit gates of a circuit, as ``fixed + per_time × time``, summed over the pairs."""

    fixed: float = 0.0
    per_time: float = 0.0


def gate_rate(experiment: Experiment) -> GateRate:
    if (count := experiment.gate_counter()) is None:
        return GateRate()
    entries = np.arange(len(experiment.pairs))
    # Over so many steps, the last and shorter one hardly matters.
    time = 64 * (experiment.step or 1.0)
    short, long = (count(np.full(entries.size, each), entries).sum() for each in (time, 2 * time))
    return GateRate(float(max(2 * short - long, 0)), float(long - short) / time)


def affordable_time(experiment: Experiment, budget: Budget | None) -> float:
    """The total evolution time that a budget buys, for each pair of states."""
    if budget is None:
        return np.inf
    times = [np.inf if budget.t_total is None else budget.t_total / len(experiment.pairs)]
    if budget.two_qubit_total is not None and (rate := gate_rate(experiment).per_time):
        times.append(budget.two_qubit_total / rate)
    measured = experiment.stepping and experiment.stepping.measured
    return max(min(times) / experiment.copies / (_THREE_STEPS if measured else 1), 1e-300)


def best_precision(experiment: Experiment, budget: Budget | None) -> float:
    """A half-width that no run within the budget could beat."""
    by_depth = 0.5 / budget.t_max if budget and budget.t_max else 0.0
    return max(_LEAST_TIME / affordable_time(experiment, budget), by_depth / 100)


def survey_precision(experiment: Experiment, settings: Settings, budget: Budget | None) -> float:
    """The finest precision for whose depth a survey leaves most of the budget."""
    time = _COUNTED_SURVEY_TIME
    if settings.n_eigenvalues is None or settings.lowest:
        time = max(time, _OPEN_SURVEY_TIME / max(settings.min_weight, LEAST_WEIGHT) ** 2)
    return time / affordable_time(experiment, budget)


def forecast(plans: Sequence[RoundPlan], experiment: Experiment, rate: GateRate) -> Bill:
    """The bill of some rounds of evenly spread times."""
    bills = []
    for plan in plans:
        n_rows = plan.n_times * (1 if plan.design is Design.ALIGNED else 2) * experiment.copies
        mean_time = _SCATTER * plan.depth * (1 + plan.shortest) / 2
        n_shots = n_rows * plan.shots
        n_pairs = len(experiment.pairs)
        bills.append(
            Bill(
                t_max=plan.depth,
                t_total=n_pairs * n_shots * mean_time,
                n_circuits=n_pairs * n_rows,
                n_shots=n_pairs * n_shots,
                two_qubit_max=0,
                two_qubit_total=int(n_shots * (rate.fixed + rate.per_time * mean_time)),
            )
        )
    return total(bills)


def least_slack(affordable: Callable[[float], bool]) -> float:
    """The least factor of 1 or more on the targets at which the rest of a run is affordable."""
    low = high = 1.0
    while high < _MOST_SLACK and not affordable(high):
        low = high
        high = 2 * high**2
    while high > 1.01 * low:
        middle = np.sqrt(low * high)
        if affordable(middle):
            high = middle
        else:
            low = middle
    return float(high)
