"""Measures how fitted levels move when an observable is added to the Hamiltonian.

The energies need a precision in proportion to the strength, so it should be as great as leaves each
level intact. A rough pass tests that, and if it fails the strength is cut.
"""

import copy
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from .._checks import Window
from ..execution.runner import Runner
from ..inference.clusters import LEAST_SHARE, Cluster, find_clusters
from ..inference.peaks import PeakReader, beyond_reach
from ..inference.result import Result
from ..inference.slopes import POINTS, Point, Slope, intact, slope
from ..round import Known
from .deepening import GROWTH, Refused
from .descent import Descent
from .precision import BIAS_SHARE, Plan, stop_of
from .settings import Settings
from .sizes import TRIES

# The first strength times the observable's spread is this share of the gap to the nearest level.
_STRENGTH = 0.15
# A strength that fails is cut by this factor, and so many are tried.
_CUT, _STRENGTHS = 5, 3
# The half-widths of the inner and the outer energies, in units of precision times strength. Their
# shots then take about three quarters of the precision, and leave the rest for the curvature.
_INNER, _OUTER = 0.42, 0.8
# Past this share of the precision, the curvature is cheaper to cut than to make up for with shots.
_CURVATURE = 0.45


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


@dataclass(frozen=True)
class _Expected:
    """The fitted levels, at the energies to which they should have moved."""

    reader: PeakReader
    followed: list[Cluster]
    depth: float


def first_strength(family: Family, fitted: Result, levels: list[Cluster]) -> float:
    """It only sets the cost: whether it is small enough is tested."""
    gap, unseen = min(_gap(fitted, level, 0) for level in levels), family.typical_gap
    gap = unseen if np.isinf(gap) else min(gap, max(unseen, gap / GROWTH))
    # At half the strength, no level can move halfway to one that it could be taken for.
    rival = min(_gap(fitted, level, LEAST_SHARE) for level in levels)
    strength = min(_STRENGTH * gap / family.spread, 2 * rival / np.ptp(family.values))
    # Rounding keeps it the same on another machine, for a resumed run.
    return float(f"{strength:.2g}")


def tolerance(precision: float, strength: float) -> float:
    """The Trotter bias to allow in the energy at a strength."""
    return BIAS_SHARE * _OUTER * precision * abs(strength)


def _gap(fitted: Result, level: Cluster, share: float) -> float:
    """The distance to the nearest level of this share of its weight that any round has seen."""
    gaps = [
        apart
        for fit in fitted.fits
        for other in find_clusters(fit, fitted.scope)
        if other.weight > share * level.weight
        and (apart := abs(other.energy - level.energy)) > (fit is not fitted.fit) * fit.lobe
    ]
    return min(gaps, default=np.inf)


class Response:
    """The experiments of one observable.

    Attributes:
        found: By its index among the fitted peaks, each level's latest slope, or the flag that says
            why it has none.
    """

    def __init__(
        self, runner: Runner, family: Family, settings: Settings, fitted: Result, precision: float
    ) -> None:
        self._runner, self._family, self._fitted = runner, family, fitted
        self._settings = replace(settings, n_eigenvalues=None, lowest=False, window=None)
        self._precision, self._expected = precision, dict[Descent, dict[int, Cluster]]()
        self.found: dict[int, Slope | str] = {}
        self.warnings: list[str] = []

    def run(self, indices: list[int], strength: float) -> None:
        self.found = dict.fromkeys(indices, "lost")
        try:
            for cut in range(_STRENGTHS):
                indices = self._attempt(indices, strength / _CUT**cut) if indices else []
        except Refused as refusal:
            self.warnings.append(f"The run stopped early. {refusal}")

    def _attempt(self, indices: list[int], strength: float) -> list[int]:
        """Measure at one strength, and return the levels that need a smaller one."""
        step = stepping.step if (stepping := self._runner.root.stepping) else 0.0
        rates = dict.fromkeys(indices, float(np.mean(self._family.values)))
        descents: list[Descent] = []
        for point in POINTS.tolist():
            descents.append(self._begin(rates, point * strength, abs(point) * step, strength))
            self._reach(descents[-1], GROWTH * self._target(strength, abs(point) == 1))
            # Each experiment tells the next where to look.
            for k in indices:
                if (there := self._point(descents[-1], k)) and point > 0:
                    rates[k] = (there.cluster.energy - self._level(k).energy) / there.strength
        left, tighter = self._judged(descents, indices), 1.0
        for _ in range(TRIES if left else 0):
            stops = []
            for number, descent in enumerate(descents):
                self._expect(descent, left)
                target = tighter * self._target(descents[2].rounds.known["strength"], number > 1)
                stops.append(stop_of(descent, target))
            if not (left := self._judged(descents, left)):
                break
            if any(stops):
                raise Refused(next(filter(None, stops)))
            widest, curvature = self._widest(left)
            if widest <= self._precision:
                break
            if curvature < _CURVATURE * self._precision and tighter > 0.6:
                tighter *= min(0.9 * (self._precision - curvature) / (widest - curvature), 0.9)
                continue
            # The inner pair becomes the outer one.
            inner = descents[0].rounds.known
            rates = {k: each.value for k in left if isinstance(each := self.found[k], Slope)}
            half, step = inner["strength"] / 2, inner.get("step", 0.0) / 2
            descents[2:] = descents[:2]
            descents[:2] = [self._begin(rates, side * half, step, 2 * half) for side in (1, -1)]
            tighter = 1.0
        return [k for k in indices if k not in left]

    def _widest(self, indices: list[int]) -> tuple[float, float]:
        """The widest interval that more rounds could narrow, and the largest curvature."""
        parts = [each.errors for k in indices if isinstance(each := self.found[k], Slope)]
        widths = (
            sum(each.values()) - beyond_reach(each.get("trotter", 0), self._precision)
            for each in parts
        )
        return max(widths), max(each.get("curvature", 0.0) for each in parts)

    def _target(self, strength: float, outer: bool) -> float:
        return (_OUTER if outer else _INNER) * self._precision * strength

    def _begin(
        self, rates: dict[int, float], strength: float, step: float, outer: float
    ) -> Descent:
        """Find the levels again at a strength. The outer experiments also look for a split."""
        root, is_outer = self._runner.root, abs(strength) == outer
        known = Known(strength=strength)
        if root.stepping and not root.stepping.measured:
            step = self._family.bounded_step(strength, tolerance(self._precision, strength)) or 0.0
        known |= Known(step=step) if step else Known()
        target, (low, high) = self._target(outer, is_outer), root.window(np.inf) or (0.0, 1.0)
        plan = Plan(
            self._runner, replace(self._settings, precision=target), target, high - low or 1.0
        )
        reader, common = copy.copy(self._fitted.reader), float(np.mean([*rates.values()]))
        own = {id(self._level(k)): rate for k, rate in rates.items()}
        moved = {
            id(each): replace(each, energy=each.energy + strength * own.get(id(each), common))
            for each in reader.every
        }
        reader.every = [*moved.values()]
        expected = _Expected(reader, [moved[key] for key in own], reader.fit.rows.t_max)
        descent = plan.begin(known, expected, guard=is_outer)
        self._expected[descent] = dict(zip(rates, expected.followed, strict=True))
        return descent

    def _expect(self, descent: Descent, indices: list[int]) -> None:
        """Leave the other levels out of an experiment's later rounds."""
        leader = descent.rounds.leader
        assert isinstance(leader, _Expected)
        leader.followed[:] = [self._expected[descent][k] for k in indices]

    def _reach(self, descent: Descent, target: float) -> None:
        # A limit may forbid the target and yet allow a wider interval, from all the experiments.
        if stop := stop_of(descent, target):
            self.warnings.append(f"The run stopped early. {stop}")

    def _level(self, index: int) -> Cluster:
        cluster = self._fitted.clusters[index]
        assert cluster is not None
        return cluster

    def _point(self, descent: Descent, index: int) -> Point | None:
        rounds, expected = descent.rounds, self._expected[descent][index]
        assert rounds.leader is not None
        cluster = rounds.reader.nearest(expected)
        if cluster is None or rounds.leader.reader.nearest(cluster) is not expected:
            return None
        return Point(rounds.known["strength"], rounds.reader, cluster, descent.guarded)

    def _judged(self, descents: list[Descent], indices: list[int]) -> list[int]:
        """Record each level's slope, and return those that have one."""
        for k in indices:
            points = [*filter(None, (self._point(descent, k) for descent in descents))]
            peak = self._fitted.peaks[k]
            self.found[k] = "degenerate" if points else "lost"
            if len(points) == len(descents):
                split = points[2].strength * float(np.ptp(self._family.values))
                reach = min(split, _gap(self._fitted, self._level(k), LEAST_SHARE / 2) / 2)
                if intact(points, peak, self._level(k), reach):
                    self.found[k] = slope(points)
        return [k for k in indices if isinstance(self.found[k], Slope)]
