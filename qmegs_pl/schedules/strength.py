"""The strength λ at which an observable O is first added to the Hamiltonian, as H + λ·O.

Once λ·O passes the distance to another level, it mixes the two, and the slope of the energy is that
of the mixture. A light neighbour gives no sign of this. So λ is held below the gap that the user
states, or else below the least distance at which the fit tells two levels apart.
"""

from typing import Protocol

import numpy as np

from .._checks import Window
from ..inference.clusters import LEAST_SHARE, Cluster
from ..inference.result import Result

# The strength times the observable's spread is this share of the gap to the nearest level.
_SPREAD_SHARE = 0.15
# A level that was not seen is taken to be at most this many times closer than the nearest that was.
_UNSEEN_CLOSER = 4.0
# The observable is taken to couple two levels by at most this many times its spread, and by between
# these shares of its range. Tuned on the magnetisation of Ising doublets, and on dipoles.
_COUPLING_SPREADS = 4.0
_COUPLING_RANGE = (1 / 8, 1 / 2)
# However sharp the fit, no level is allowed for that is closer than this share of a typical gap.
_LEAST_GAP_SHARE = 1e-3


class Family(Protocol):
    """The experiments of H + strength·O.

    Attributes:
        values: Bounds on O.
        spread: The standard deviation of O's eigenvalues.
        typical_gap: A guess at how near a level that the state hides may be.
    """

    values: Window
    spread: float
    typical_gap: float

    def bounded_step(self, strength: float, tolerance: float) -> float | None: ...


def first_strength(family: Family, fitted: Result, levels: list[Cluster]) -> float:
    """The greatest strength that cannot mix a level with any that the state is known to hold."""
    span = float(np.ptp(family.values))
    seen = min(nearest(fitted, level, 0) for level in levels)
    # A level on which the state has no weight may be closer still. The run tests for that.
    gap = family.typical_gap
    if np.isfinite(seen):
        gap = float(np.clip(gap, seen / _UNSEEN_CLOSER, seen))
    # At half the strength, no level can move halfway to one that it could be taken for.
    heavy = min(nearest(fitted, level, LEAST_SHARE) for level in levels)
    limits = [_SPREAD_SHARE * gap / family.spread, 2 * heavy / span]
    if stated := _stated_gap(fitted):
        limits.append(_SPREAD_SHARE * stated / family.spread)
    # A level that is as far as λ times its coupling bends the energy, and the curvature shows that.
    clear = stated or max(fitted.fit.lobe, unheeded_distance(family, fitted))
    coupling = np.clip(_COUPLING_SPREADS * family.spread, *np.multiply(span, _COUPLING_RANGE))
    limits.append(clear / coupling)
    # Rounding keeps it the same on another machine.
    return float(f"{min(limits):.2g}")


def unheeded_distance(family: Family, fitted: Result) -> float:
    """The distance within which levels that the fit tells apart may be mixed, or else 0."""
    least = _LEAST_GAP_SHARE * family.typical_gap
    return least if least > fitted.fit.lobe and not _stated_gap(fitted) else 0.0


def nearest(fitted: Result, level: Cluster, share: float) -> float:
    """The distance to the nearest level of this share of its weight that any round has seen."""
    last = [(abs(each.energy - level.energy), each) for each in fitted.main.clusters]
    seen = fitted.main.levels_seen(level, 1.0) + last
    heavy = (
        far for far, other in seen if other is not level and other.weight > share * level.weight
    )
    return min(heavy, default=np.inf)


def _stated_gap(fitted: Result) -> float | None:
    return None if any(each.gap_violated for each in fitted.budgets) else fitted.options.gap
