"""Turns a fit into peaks with intervals, flags and warnings."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from .._checks import Array
from ..signal import Signal
from .clusters import Cluster, find_clusters, lobe
from .damping import Damping
from .filtered_search import filter_coefficients
from .model import Fit, refine
from .scan import Scan
from .scope import Scope
from .search import FALSE_ALARM, WIDE, false_alarm

# A peak within this many times 1 / t_max of the window's edge may be partly outside it.
_EDGE = 2.0
# A rival position within this χ² of the best has odds of 1 in 100 or better.
_RIVAL = 9.2
# With this many rows at random times, no far energy can mimic a peak.
_MANY_ROWS = 300
# Peaks within this share of a lobe overlap. This many light components in two lobes are a clump.
_OVERLAP, _CLUMP = 0.7, 2
# The smallest share of a peak that is looked for inside it. Shots grow as its inverse square.
_LEAST_SHARE = 0.2
# A last round of some sixty shots leaves errors with heavier tails than a Gaussian's. Intervals of
# 95% then cover about 92%, unless they are widened by this share.
_LEAN_ROUNDS = 0.2
#: Standard errors of width allowed for a hidden eigenvalue. Its reach is already that of the worst
#: case, the lightest one at the farthest place.
HIDDEN_ERRORS = 1.0


@dataclass(frozen=True)
class Peak:
    """One estimated eigenvalue, with its diagnostics.

    Attributes:
        eigenvalue: The estimate, in the Hamiltonian's units.
        weight: The state's overlap p with the eigenvalue.
        stderr: The statistical standard error of ``eigenvalue``.
        interval: A confidence interval for statistical and Trotter error together.
        height: The filter G at ``eigenvalue``.
        false_alarm_probability: The chance that noise alone gives so strong a peak in the search.
        block: The theorem's ``eigenvalue`` ± alpha / depth.
        flags: Reasons for care. It is empty for a clean peak.
    """

    eigenvalue: float
    weight: float
    stderr: float
    interval: tuple[float, float]
    height: float
    false_alarm_probability: float
    block: tuple[float, float]
    flags: tuple[str, ...] = ()


def half_width(peak: Peak) -> float:
    """The farthest that the interval reaches from the estimate."""
    return max(peak.eigenvalue - peak.interval[0], peak.interval[1] - peak.eigenvalue)


def quantile(fit: Fit, scope: Scope) -> float:
    """The standard errors that an interval spans on each side."""
    return float(stdtrit(min(fit.tail[1], 1e9), (1 + scope.confidence) / 2))


class PeakReader:
    """Reads the peaks off a fit.

    Args:
        block: alpha / depth.
        searched: The range of energies in which a false peak could have been found.
        damping: The fitted damping, or damping that the fit ignores. In that case the components
            that imitate one damped peak are reported as one.
    """

    def __init__(
        self,
        signal: Signal,
        fit: Fit,
        scope: Scope,
        block: float,
        searched: float,
        damping: Damping | None = None,
    ) -> None:
        self.signal, self.fit, self.scope = signal, fit, scope
        self.block, self.searched, self.damping = block, searched, damping
        self._coefficients = filter_coefficients(signal)
        #: The significant peaks in the window, heaviest first.
        self.clusters = [
            cluster
            for cluster in find_clusters(fit, scope, damping.labels if damping else None)
            if self._inset(cluster.energy) > -_EDGE / fit.rows.t_max
        ]

    def dominant(self) -> list[Cluster]:
        """The clusters to report."""
        if self.scope.wanted is None:
            return [c for c in self.clusters if c.weight >= self.scope.min_weight]
        return self.clusters[: self.scope.wanted]

    @property
    def guarded(self) -> bool:
        """Whether a peak might hide a second eigenvalue, since the user's count is not yet met."""
        wanted = self.scope.wanted
        if wanted is None or len(self.clusters) < wanted:
            return True
        # A pair inside one peak would outweigh the last peak found, and take its place.
        last = self.clusters[wanted - 1]
        return wanted > 1 and self.clusters[0].weight > 2 * (last.weight + 2 * last.weight_error)

    def least_member(self, cluster: Cluster) -> float:
        """The lightest eigenvalue that is looked for inside a peak.

        By the paper's condition, a dominant eigenvalue outweighs the whole tail.
        """
        tail = 1 - sum(each.weight for each in self.dominant())
        share = float(np.clip(tail / cluster.weight, _LEAST_SHARE, 0.5))
        return max(self.scope.min_weight, share * cluster.weight)

    def peak(self, cluster: Cluster, precision: float | None = None) -> Peak:
        """A cluster's peak.

        In an experiment that aimed at a precision, the interval also covers, up to that precision,
        any eigenvalue that could hide in the peak.
        """
        errors, precision = quantile(self.fit, self.scope), precision or self.signal.precision
        half = errors * cluster.stderr + self.signal.bias
        flags = ["damped"] if self.damping and not self.scope.damped else []
        if cluster.members.size > 1 or cluster.widening > WIDE + 0.5:
            flags.append("unresolved")
            least = max(self.scope.min_weight, cluster.weight / 10)
            hidden = min(cluster.hidden_reach(least, errors), lobe(self.fit))
            half += max(hidden, float(np.abs(cluster.offsets).max()))
        elif (crowding := self._crowding(cluster)) > half:
            flags.append("crowded")
            half += crowding
        elif precision and (self.guarded or precision < np.inf):
            hidden = cluster.hidden_reach(self.least_member(cluster), HIDDEN_ERRORS)
            hidden = hidden if self.guarded else _LEAN_ROUNDS * half
            half = max(half, min(half + hidden, precision * (1 - 1e-3)))
        if self.fit.fringe:
            # The phase fixes the energy within a fringe. Only the band's width picks the fringe.
            spacing, width = self.fit.fringe
            if (loose := cluster.stderr / max(width, 1e-12)) > spacing / (2 * np.sqrt(_RIVAL) + 2):
                flags.append("ambiguous")
                half += min(spacing + errors * loose, self.scope.width)
        below = above = half
        if (rival := self.rival(cluster)) is not None:
            flags.append("ambiguous")
            below, above = max(half, half - rival), max(half, half + rival)
        chance = false_alarm(self.fit, cluster, self.searched)
        if chance >= FALSE_ALARM:
            flags.append("insignificant")
        return self._peak(
            cluster.energy, cluster.weight, cluster.stderr, below, above, chance, flags
        )

    def _crowding(self, cluster: Cluster) -> float:
        """How far nearby levels that the fit cannot tell apart could have moved a peak."""
        model, reach = self.fit.model, lobe(self.fit)
        energies, weights = (np.delete(a, cluster.members) for a in (model.energies, model.weights))
        apart = np.abs(self.scope.difference(energies, cluster.energy))
        heavy = weights >= max(self.scope.min_weight, _LEAST_SHARE * cluster.weight)
        if self.guarded and (apart[heavy] < _OVERLAP * reach).any():
            # Two overlapping components can as well stand for three levels.
            return min(cluster.hidden_reach(self.least_member(cluster), HIDDEN_ERRORS), reach)
        if np.count_nonzero(apart[~heavy] < 2 * reach) < _CLUMP:
            return 0.0
        # A dense tail is fitted only roughly, so the whole pull of its nearest part is allowed for.
        nearest = np.where(heavy, np.inf, apart).argmin()
        return float(weights[nearest] * apart[nearest] / cluster.weight) * (
            apart[nearest] < 1.25 * reach
        )

    def fillers(self, peaks: list[Peak], n: int) -> list[Peak]:
        """The highest bumps of the residuals outside the blocks, when too few peaks exist."""
        scan, fillers = Scan(self.fit), list[Peak]()
        for _ in range(n):
            taken = self._images([peak.eigenvalue for peak in peaks + fillers])
            windows = [self.scope.search_window(0)]
            candidate = scan.best(windows, taken, self.block) or scan.best(windows)
            assert candidate is not None
            fillers.append(self.bump(candidate.energy, scan))
        return fillers

    def bump(self, energy: float, scan: Scan) -> Peak:
        """A position with no evidence behind it. Its interval is the whole window."""
        low, high = self.scope.window
        energy = float(np.clip(self.scope.wrap(energy), low, high))
        chance = scan.false_alarm(scan.shape(energy), self.searched)
        stderr, weight = self.scope.width / 12**0.5, scan.at(energy).weight
        return self._peak(
            energy, weight, stderr, energy - low, high - energy, chance, ["insignificant"]
        )

    def at_grid_points(self, points: Array) -> list[tuple[Peak, Cluster | None]]:
        """Peaks at Algorithm 2's points, with errors widened by their distance from the fit."""
        found: list[tuple[Peak, Cluster | None]] = []
        left = list(self.clusters)
        for point in points:
            near = [c for c in left if abs(self.scope.difference(c.energy, point)) < self.block]
            if not near:
                found.append((self.bump(point, Scan(self.fit)), None))
                continue
            main, *others = (c for c in near if c is near[0] or c.weight >= self.scope.min_weight)
            peak = self.peak(main)
            reach = max(
                abs(float(self.scope.difference(c.energy, point))) + half_width(self.peak(c))
                for c in (main, *others)
            )
            flags = (*peak.flags, "unresolved") if others else peak.flags
            stderr = float(np.hypot(main.stderr, self.scope.difference(main.energy, point)))
            weight = sum(c.weight for c in (main, *others))
            peak = self._peak(
                point, weight, stderr, reach, reach, peak.false_alarm_probability, list(flags)
            )
            found.append((replace(peak, eigenvalue=float(point)), main))
            left = [c for c in left if not any(c is used for used in near)]
        return found

    def _peak(
        self,
        energy: float,
        weight: float,
        stderr: float,
        below: float,
        above: float,
        chance: float,
        flags: list[str],
    ) -> Peak:
        energy = float(self.scope.wrap(energy))
        if self._inset(energy) < _EDGE / self.fit.rows.t_max:
            flags = [*flags, "window_edge"]
        height = abs(self._coefficients @ np.exp(1j * energy * self.signal.times))
        return Peak(
            eigenvalue=energy,
            weight=min(float(weight), 1.0),
            stderr=stderr,
            interval=(energy - float(below), energy + float(above)),
            height=float(height),
            false_alarm_probability=chance,
            block=(energy - self.block, energy + self.block),
            flags=tuple(dict.fromkeys(flags)),
        )

    def _inset(self, energy: float) -> float:
        """How far inside the window an energy lies."""
        if self.scope.circular:
            return np.inf
        energy = self.scope.wrap(energy)
        return min(energy - self.scope.window[0], self.scope.window[1] - energy)

    def _images(self, energies: list[float]) -> Array:
        shifts = [0.0] if self.scope.period is None else self.scope.period * np.arange(-1, 2)
        return np.add.outer(np.array(energies), shifts).ravel()

    def rival(self, cluster: Cluster, within: float = _RIVAL) -> float | None:
        """The offset of another energy that explains the same data to within some χ²."""
        rows, energy = self.fit.rows, self.scope.wrap(cluster.energy)
        if rows.balanced and len(rows) >= _MANY_ROWS and not self.signal.rounds.any():
            return None
        if self.signal.rounds.any():
            window = (energy - self.searched / 2, energy + self.searched / 2)
        else:
            window = self.scope.search_window(0)
        scan = Scan(self.fit, cluster.members)
        # A peak's own fringe is about a radian wide at the times that fix its energy.
        reach = max(1 / self.fit.telling_time, 4 * cluster.stderr)
        reach += np.abs(cluster.offsets).max()
        rival = scan.best([window], self._images([energy]), reach)
        if rival is None:
            return None
        # A rival that does not resemble the peak is plain noise, which significance has covered.
        shapes = np.array([scan.shape(energy), scan.shape(rival.energy)])
        overlaps = (shapes * self.fit.precisions) @ shapes.T
        if overlaps[0, 1] < 0.5 * np.sqrt(overlaps[0, 0] * overlaps[1, 1]):
            return None
        offset = self.scope.difference(rival.energy, energy)
        energies = self.fit.model.energies.copy()
        energies[cluster.members] += offset
        moved = refine(rows, replace(self.fit.model, energies=energies))
        offset = (moved.model.energies - self.fit.model.energies)[cluster.members].mean()
        close = self.fit.misfit(moved) - self.fit.misfit() < within
        return float(offset) if close and abs(offset) > reach else None
