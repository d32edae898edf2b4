"""Measures how fitted levels move when an observable O is added to the Hamiltonian, as H + λ·O.

The energies need a precision in proportion to the strength λ. A rough pass tests that each level
stays one level, and if it fails the strength is cut. The constants here are tuned on the dipoles
and spins of small molecules.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import LimitError
from ..execution.runner import Runner
from ..inference.clusters import Cluster
from ..inference.pairing import ReferencePeaks, pair_peak
from ..inference.result import Result
from ..inference.slopes import MIXING, STENCIL, Point, Slope, slope, stays_one_level
from ..inference.zero_step import reference_peaks
from ..round import Known
from . import survey
from .driver import Driver, Goal
from .precision import BIAS_SHARE, counted_bias
from .settings import Settings
from .state import RunState
from .strength import Family, nearest

# A strength that fails is cut by this factor, and so many are tried.
_CUT = 5
_STRENGTHS = 3
# The half-widths of the inner and the outer energies, in units of precision times strength. Their
# shots then take about three quarters of the precision, and leave the rest for the curvature.
_INNER_SHARE = 0.42
_OUTER_SHARE = 0.8
# The rough pass is this many times less precise.
_ROUGH = 4.0
# Past this share of the precision, the curvature is cheaper to cut than to make up for with shots.
_MOST_CURVATURE = 0.45
# So it is, too, once the energies' targets have been tightened by this factor.
_MOST_TIGHTENING = 0.6
# One strength is tightened or halved at most so many times.
_MAX_PASSES = 6


@dataclass(frozen=True)
class _Perturbation:
    """The experiment at one strength.

    Attributes:
        expected: The fitted peaks, at the energies to which they should have moved.
        levels: The expected cluster of each level that is observed, by its index among the peaks.
        outer: Whether it began as one of the outer pair, which also look for a split.
    """

    settings: Settings
    variant: Known
    expected: ReferencePeaks
    levels: dict[int, Cluster]
    outer: bool


def tolerance(precision: float, strength: float) -> float:
    """The Trotter bias to allow in the energy at a strength."""
    return BIAS_SHARE * _OUTER_SHARE * precision * abs(strength)


class Response:
    """The experiments of one observable.

    Attributes:
        found: By its index among the fitted peaks, each level's latest slope, or the flag that says
            why it has none.
    """

    def __init__(
        self, runner: Runner, family: Family, settings: Settings, fitted: Result, precision: float
    ) -> None:
        self._driver = Driver(runner)
        self._family = family
        self._fitted = fitted
        self._precision = precision
        # The observable can give the state weight on further levels, so no gap carries over.
        self._settings = replace(
            settings,
            n_eigenvalues=None,
            lowest=False,
            window=None,
            gap=None,
            ideal=runner.root.ideal,
        )
        self.found: dict[int, Slope | str] = {}
        self.warnings: list[str] = []

    def run(self, indices: list[int], strength: float) -> None:
        runner = self._driver.runner
        self.found = dict.fromkeys(indices, "lost")
        try:
            for cut in range(_STRENGTHS):
                indices = self._attempt(indices, strength / _CUT**cut) if indices else []
        except LimitError as refusal:
            if not runner.rounds or runner.rounds[-1].unsent.size:
                raise
            self._stopped(str(refusal))
        runner.finish()

    def _attempt(self, indices: list[int], strength: float) -> list[int]:
        """Measure at one strength, and return the levels that need a smaller one."""
        stencil = self._rough_pass(indices, strength)
        left = self._judged(stencil, indices)
        tightening = 1.0
        for _ in range(_MAX_PASSES if left else 0):
            outer = stencil[2].variant["strength"]
            targets = [tightening * self._target(outer, k > 1) for k in range(len(stencil))]
            stop = self._reach(stencil, targets, left)
            left = self._judged(stencil, left)
            if not left:
                break
            widest, curvature = self._widest(left)
            if widest <= self._precision:
                break
            if stop:
                self._stopped(stop)
                return []
            if curvature < _MOST_CURVATURE * self._precision and tightening > _MOST_TIGHTENING:
                tightening *= min(0.9 * (self._precision - curvature) / (widest - curvature), 0.9)
            else:
                stencil = self._halved(stencil, left)
                tightening = 1.0
        return [k for k in indices if k not in left]

    def _rough_pass(self, indices: list[int], strength: float) -> list[_Perturbation]:
        stepping = self._driver.runner.root.stepping
        step = stepping.step if stepping else 0.0
        slopes = dict.fromkeys(indices, float(np.mean(self._family.values)))
        stencil = []
        for multiple in STENCIL:
            each = self._perturbation(slopes, multiple * strength, abs(multiple) * step, strength)
            stencil.append(each)
            # A limit may forbid this target and yet allow a wider interval, from all four.
            self._reach([each], [_ROUGH * self._target(strength, each.outer)], indices)
            # Each experiment tells the next where to look.
            for k in indices if multiple > 0 else ():
                if point := self._point(each, k):
                    slopes[k] = (point.cluster.energy - self._level(k).energy) / point.strength
        return stencil

    def _halved(self, stencil: list[_Perturbation], indices: list[int]) -> list[_Perturbation]:
        """The stencil in which the inner pair has become the outer one."""
        inner = stencil[0].variant
        outer = inner["strength"]
        step = inner.get("step", 0.0) / 2
        slopes = {k: each.estimate.value for k, each in self._slopes(indices).items()}
        pair = [self._perturbation(slopes, side * outer / 2, step, outer) for side in (1, -1)]
        return pair + stencil[:2]

    def _perturbation(
        self, slopes: dict[int, float], strength: float, step: float, outer: float
    ) -> _Perturbation:
        stepping = self._driver.runner.root.stepping
        if stepping and not stepping.measured:
            step = self._family.bounded_step(strength, tolerance(self._precision, strength)) or 0.0
        variant = Known(strength=strength, step=step) if step else Known(strength=strength)
        is_outer = abs(strength) == outer
        fitted = reference_peaks(self._fitted.main, [*map(self._level, slopes)])
        expected = fitted.shifted([strength * each for each in slopes.values()])
        return _Perturbation(
            settings=replace(self._settings, precision=self._target(outer, is_outer)),
            variant=variant,
            expected=expected,
            levels=dict(zip(slopes, expected.targets, strict=True)),
            outer=is_outer,
        )

    def _state(self, each: _Perturbation, indices: list[int]) -> RunState:
        reference = replace(each.expected, targets=tuple(each.levels[k] for k in indices))
        return self._driver.begun(each.settings, each.variant, reference, bounds_inside=each.outer)

    def _reach(self, stencil: list[_Perturbation], targets: list[float], indices: list[int]) -> str:
        """Take some levels to a target in each experiment. Returns why that failed, if it did."""
        while True:
            states = [self._state(each, indices) for each in stencil]
            outcome = self._driver.advance([*map(Goal, states, targets)])
            if not outcome.measured:
                self.warnings += filter(None, map(survey.cut_short, states))
                return outcome.stop

    def _target(self, strength: float, outer: bool) -> float:
        return (_OUTER_SHARE if outer else _INNER_SHARE) * self._precision * strength

    def _level(self, index: int) -> Cluster:
        cluster = self._fitted.clusters[index]
        assert cluster is not None
        return cluster

    def _point(self, each: _Perturbation, index: int) -> Point | None:
        fitted = self._state(each, [index]).fitted
        expected = each.expected.clusters
        cluster = pair_peak(each.levels[index], expected, fitted.clusters, fitted.options)
        if cluster is None:
            return None
        budget = fitted.budget(cluster)
        budget = budget if each.outer else replace(budget, inside=0.0)
        return Point(each.variant["strength"], fitted, cluster, budget)

    def _judged(self, stencil: list[_Perturbation], indices: list[int]) -> list[int]:
        """Record each level's slope, and return those that have one."""
        for k in indices:
            points = [point for each in stencil if (point := self._point(each, k))]
            self.found[k] = "degenerate" if points else "lost"
            if len(points) < len(stencil):
                continue
            level = self._level(k)
            most_split = points[2].strength * float(np.ptp(self._family.values))
            reach = min(most_split, nearest(self._fitted, level, MIXING) / 2)
            if stays_one_level(points, self._fitted.budgets[k], level, reach):
                self.found[k] = slope(points)
        return [*self._slopes(indices)]

    def _slopes(self, indices: list[int]) -> dict[int, Slope]:
        return {k: each for k in indices if isinstance(each := self.found[k], Slope)}

    def _widest(self, indices: list[int]) -> tuple[float, float]:
        """The widest interval that more rounds could narrow, and the largest curvature."""
        estimates = [each.estimate for each in self._slopes(indices).values()]
        widths = (
            each.half_width
            - each.trotter
            - each.truncation
            - each.noise
            + counted_bias(each.trotter + each.truncation + each.noise, self._precision)
            for each in estimates
        )
        return max(widths), max(each.curvature for each in estimates)

    def _stopped(self, reason: str) -> None:
        self.warnings.append(f"The run stopped early. {reason}")
