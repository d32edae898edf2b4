"""⟨O⟩ = dE/dλ for H + λO, from a level's energies at ±λ and at ±λ/2.

Each central difference is ⟨O⟩ + a·λ², so the two extrapolate to λ = 0. Where the Trotter step is
halved with λ, that removes its error too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .clusters import Cluster
from .error_budget import ErrorBudget
from .estimate import Estimate, combine, extrapolate_to_zero
from .round_fit import RoundFit
from .thresholds import Z_GOF

#: The strengths as multiples of λ, in the order in which they are measured.
STENCIL = (0.5, -0.5, 1.0, -1.0)
# With these factors, the shifts from λ = 0 cancel for any cubic. It is a fourth difference.
_FOURTH_DIFFERENCE = np.array([4, 4, -1, -1])
# That may be this share of the second difference. Beyond the radius of convergence it is all of it.
_SMOOTHNESS = 0.3
#: A level that keeps its identity passes less than this share of its weight to another.
MIXING = 0.1


@dataclass(frozen=True)
class Slope:
    """An estimate of ⟨O⟩, and the flags that it takes over from its energies."""

    estimate: Estimate
    flags: tuple[str, ...] = ()


class Point(NamedTuple):
    """A level as the experiment at one strength sees it."""

    strength: float
    fitted: RoundFit
    cluster: Cluster
    budget: ErrorBudget


def slope(points: Sequence[Point]) -> Slope:
    """The estimate from experiments at `STENCIL` times some strength.

    Levels inside a peak move with it, so the slope is that of the state's own part in them.
    """
    energies = [replace(each.budget, inside=0.0) for each in points]
    strengths = np.array([points[0].strength, points[2].strength])
    differences = [
        combine(pair, np.array([1, -1]) / (2 * strength))
        for pair, strength in zip((energies[:2], energies[2:]), strengths, strict=True)
    ]
    line = extrapolate_to_zero(strengths**2, differences)
    flags = {
        "misfit": any(each.misfit for each in energies),
        "truncated": any(each.truncated for each in energies),
        "ambiguous": any(each.ambiguous for each in energies),
    }
    # The next term is taken to be no larger than the one that was removed.
    estimate = replace(line.estimate, curvature=line.correction)
    return Slope(estimate, tuple(name for name, raised in flags.items() if raised))


def stays_one_level(
    points: Sequence[Point], energy: Estimate, level: Cluster, reach: float
) -> bool:
    """Whether a fitted level has neither split nor mixed, and has moved smoothly.

    Args:
        energy: The level's energy at a strength of 0.
        reach: Within this distance, another level can only have split from it.
    """
    for each in points:
        split_off = sum(
            other.weight
            for other in each.fitted.clusters
            if other is not each.cluster and abs(other.energy - each.cluster.energy) < reach
        )
        if split_off > MIXING * level.weight or each.budget.unresolved:
            return False
    # A weight changes at first order too, but that cancels between the two signs.
    outer = [each.cluster for each in points[2:]]
    change = np.mean([each.weight for each in outer]) - level.weight
    outer_stderr = np.linalg.norm([each.weight_stderr for each in outer]) / 2
    if abs(change) > Z_GOF * np.hypot(level.weight_stderr, outer_stderr) + MIXING * level.weight:
        return False
    shifts = np.array([each.budget.value for each in points]) - energy.value
    widths = [each.budget.half_width for each in points]
    noise = np.abs(_FOURTH_DIFFERENCE) @ widths + _FOURTH_DIFFERENCE.sum() * energy.half_width
    return bool(abs(_FOURTH_DIFFERENCE @ shifts) <= noise + _SMOOTHNESS * abs(shifts[2:].sum()))
