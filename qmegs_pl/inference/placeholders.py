"""Peaks that are not the fit's own: Algorithm 2's grid points, and those that fill a count."""

from dataclasses import replace

import numpy as np

from .._checks import Array
from .clusters import Cluster
from .error_budget import ErrorBudget
from .round_fit import RoundFit
from .scan import Scan


def highest_bumps(fitted: RoundFit, taken: list[float], n: int, block: float) -> list[ErrorBudget]:
    """The n highest bumps of the residuals, a block away from the energies already taken."""
    scan = Scan(fitted.fit)
    windows = [fitted.options.expected]
    bumps: list[ErrorBudget] = []
    for _ in range(n):
        blocked = fitted.options.images(taken + [each.value for each in bumps])
        candidate = scan.best(windows, blocked, block) or scan.best(windows)
        assert candidate is not None
        bumps.append(_bump(fitted, candidate.energy))
    return bumps


def at_grid_points(
    fitted: RoundFit, budgets: dict[Cluster, ErrorBudget], points: Array, block: float
) -> list[tuple[ErrorBudget, Cluster | None]]:
    """Algorithm 2's points, with intervals that reach those of the fit's peaks in their blocks.

    Args:
        budgets: Those of the peaks in the window, heaviest first.
    """
    options = fitted.options
    found: list[tuple[ErrorBudget, Cluster | None]] = []
    left = dict(budgets)
    for point in points:
        distances = {
            peak: abs(float(options.difference(budget.value, point)))
            for peak, budget in left.items()
        }
        blocked = {peak: left.pop(peak) for peak in distances if distances[peak] < block}
        if not blocked:
            found.append((_bump(fitted, point), None))
            continue
        main, *lighter = blocked
        held = [main, *(peak for peak in lighter if peak.weight >= options.min_weight)]
        reach = max(distances[peak] + blocked[peak].half_width for peak in held)
        budget = replace(
            blocked[main],
            value=float(point),
            weight=sum(peak.weight for peak in held),
            stderr=float(np.hypot(main.stderr, distances[main])),
            grid=reach - blocked[main].half_width,
            unresolved=blocked[main].unresolved or len(held) > 1,
        )
        found.append((budget, main))
    return found


def _bump(fitted: RoundFit, energy: float) -> ErrorBudget:
    """A position with no evidence behind it. Its interval holds the whole window."""
    scan = Scan(fitted.fit)
    low, high = fitted.options.prior or fitted.options.window
    energy = float(np.clip(fitted.options.wrap(energy), low, high))
    return ErrorBudget(
        value=energy,
        weight=scan.at(energy).weight,
        stderr=(high - low) / 12**0.5,
        shots=max(energy - low, high - energy),
        false_alarm=scan.false_alarm(fitted.fit.shape(energy), fitted.searched),
        placeholder=True,
    )
