"""Turns a fit into peaks, each with its flags and one account of its error."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from .._checks import Array
from ..signal import Signal
from . import neighbours, rivals, steps
from .clusters import LEAST_SHARE, Cluster, false_alarm, find_clusters
from .filtered_search import filter_coefficients
from .fit import Fit
from .goodness import lack_of_fit_reason, lineshape_z
from .model import DAMPING
from .noise import confounded_variance, wald_z
from .options import FitOptions
from .thresholds import ALPHA_DETECTION, DELTA_CHI2_ALIAS, Z_GOF, Z_POSITIVE, Z_STRICT, Z_TRIAL

# A peak within this many times 1 / t_max of the window's edge may be partly outside it.
_EDGE = 2.0
#: A bound on Trotter error above this share of the precision leaves too little to aim at.
LOOSE = 0.5


@dataclass(frozen=True)
class Peak:
    """One estimated eigenvalue, with its diagnostics.

    Attributes:
        eigenvalue: The estimate, in the Hamiltonian's units.
        weight: The state's overlap p with the eigenvalue.
        stderr: The statistical standard error of ``eigenvalue``.
        interval: A confidence interval, which reaches the sum of ``errors`` to each side.
        height: The filter G at ``eigenvalue``.
        false_alarm_probability: The chance that noise alone gives so strong a peak in the search.
        block: The theorem's ``eigenvalue`` ± alpha / depth.
        flags: Reasons for care. It is empty for a clean peak.
        errors: The size of each part of the interval, by name. ``"shots"`` is always there, and
            ``"trotter"``, ``"neighbours"``, ``"alias"`` and ``"grid"`` where they apply.
    """

    eigenvalue: float
    weight: float
    stderr: float
    interval: tuple[float, float]
    height: float
    false_alarm_probability: float
    block: tuple[float, float]
    flags: tuple[str, ...] = ()
    errors: dict[str, float] = field(default_factory=dict, hash=False)


def half_width(peak: Peak) -> float:
    """The farthest that the interval reaches from the estimate."""
    return max(peak.eigenvalue - peak.interval[0], peak.interval[1] - peak.eigenvalue)


def beyond_reach(bias: float, precision: float) -> float:
    """A bound on Trotter error that is too loose to meet, or else 0. It must not drive a run."""
    return bias * (bias > LOOSE * precision)


def quantile(fit: Fit, scope: FitOptions) -> float:
    """The standard errors that an interval spans on each side."""
    return float(stdtrit(min(fit.tail[1], 1e9), (1 + scope.confidence) / 2))


class PeakReader:
    """Reads the peaks off a fit.

    Args:
        block: alpha / depth.
        searched: The range of energies in which a false peak could have been found.
        declared: Whether the user asked for any faults of hardware that the fit holds.

    Attributes:
        every: The significant peaks, heaviest first.
        clusters: Those in the window.
        finer: The readers of shorter Trotter steps, from which each peak's shift is found.
    """

    def __init__(
        self,
        signal: Signal,
        fit: Fit,
        scope: FitOptions,
        block: float,
        searched: float,
        declared: bool = True,
    ) -> None:
        self.signal, self.fit, self.scope = signal, fit, scope
        self.block, self.searched, self.declared = block, searched, declared
        self.finer: list[PeakReader] = []
        self._crowding: dict[int, float] = {}
        self._edge = _EDGE / fit.rows.t_max
        self.choose_from(find_clusters(fit, scope))

    def choose_from(self, every: list[Cluster]) -> None:
        self.every = every
        self.clusters = [c for c in every if self.scope.edge_distance(c.energy) > -self._edge]

    def dominant(self) -> list[Cluster]:
        """The clusters to report."""
        if self.scope.lowest:
            # A level of just min_weight would be passed over half of the time by its estimate.
            least = self.scope.min_weight
            heavy = [c for c in self.clusters if c.weight + Z_POSITIVE * c.weight_stderr >= least]
            return sorted(heavy, key=lambda c: self.scope.wrap(c.energy))[
                : self.scope.n_eigenvalues
            ]
        if self.scope.n_eigenvalues is None:
            return [c for c in self.clusters if c.weight >= self.scope.min_weight]
        return self.clusters[: self.scope.n_eigenvalues]

    @cached_property
    def misfit(self) -> str | None:
        return lack_of_fit_reason(self.fit)

    @cached_property
    def mistakable(self) -> float:
        return confounded_variance(self.fit, self.every) if self.fit.model.rate else 0.0

    def may_beat(self, cluster: Cluster) -> bool:
        """Whether a peak is seen to decay, in a way that could be the beat of a doublet."""
        rate, gauss = (wald_z(self.fit, (name,)) for name in DAMPING)
        return self.mistakable > cluster.variance_stderr and (rate <= Z_GOF or gauss > Z_GOF)

    def share(self, cluster: Cluster) -> float:
        """The least share of a peak that a level must hold for the interval to cover it.

        Some level lies as near as one of share ½ would. A run to a precision also covers any
        level that could be reported: one that outweighs the tail, or the last of the user's count.
        Among the lowest levels, that is any of ``min_weight``.
        """
        wanted = self.scope.n_eigenvalues
        if not self.signal.precision:
            return 0.5
        if self.scope.lowest:
            least = self.scope.min_weight
        elif wanted is not None and len(self.clusters) >= wanted:
            last = self.clusters[wanted - 1]
            least = last.weight + 2 * last.weight_stderr
        else:
            least = max(1 - sum(each.weight for each in self.dominant()), self.scope.min_weight)
        return float(np.clip(least / cluster.weight, LEAST_SHARE, 0.5))

    def crowding(self, cluster: Cluster) -> float:
        """How far the levels around a peak could have moved it."""
        if (key := int(cluster.members[0])) not in self._crowding:
            errors = quantile(self.fit, self.scope)
            self._crowding[key] = neighbours.outside(self.fit, cluster, self.scope, errors)
        return self._crowding[key]

    def account(self, cluster: Cluster, doublets: bool) -> dict[str, float]:
        """The parts of a peak's interval that more shots or more depth can shrink.

        Args:
            doublets: Whether to allow for a second level in a peak that shows no sign of one.
        """
        fit, errors = self.fit, quantile(self.fit, self.scope)
        near = self.crowding(cluster)
        # Only the widening of a peak counts against it, so its test is one-sided.
        one_sided = float(ndtri(self.scope.confidence))
        # A capped run cannot go deeper to clear a hint of width, so it heeds only a strong one.
        sign = Z_TRIAL if self.signal.precision else one_sided
        if _unresolved(cluster):
            hidden = neighbours.inside(fit, cluster, LEAST_SHARE, errors, self.mistakable)
            near = max(near, hidden, float(np.abs(cluster.offsets).max()))
        elif doublets or cluster.width_z > sign or self.may_beat(cluster):
            near = max(
                near,
                neighbours.inside(fit, cluster, self.share(cluster), one_sided, self.mistakable),
            )
        return {"shots": errors * cluster.stderr, "neighbours": near}

    def nearest(self, cluster: Cluster) -> Cluster | None:
        """The peak here that is nearest to another step's, of those that could be as heavy."""
        heavy = [c for c in self.every if c.weight + 2 * c.weight_stderr > cluster.weight / 2]
        return min(heavy, key=lambda c: abs(c.energy - cluster.energy), default=None)

    def partners(self, other: PeakReader, clusters: list[Cluster]) -> list[Cluster] | None:
        """Another step's peaks as they are here, or None if any of them is in doubt.

        Each pair must be nearest to each other and agree in weight. One failure condemns them all,
        since a shift as large as a gap would pair the rest with their neighbours.
        """
        found = []
        for cluster in clusters:
            mine = self.nearest(cluster)
            if mine is None or other.nearest(mine) is not cluster:
                return None
            noise = Z_GOF * np.hypot(mine.weight_stderr, cluster.weight_stderr)
            if abs(mine.weight - cluster.weight) > noise + LEAST_SHARE * cluster.weight:
                return None
            found.append(mine)
        return found

    def estimate(self, cluster: Cluster, doublets: bool) -> tuple[float, float, dict[str, float]]:
        """A peak's energy without Trotter error, its standard error, and its interval's parts."""
        parts = self.account(cluster, doublets)
        if not self.signal.steps.any() or self.signal.bias:
            return cluster.energy, cluster.stderr, parts | {"trotter": self.signal.bias}
        found = [(self, cluster)]
        for each in self.finer:
            partners = each.partners(self, [cluster, *self.dominant()])
            found += [(each, partners[0])] if partners else []
        if not self.finer or len(found) <= len(self.finer):
            return cluster.energy, cluster.stderr, parts | {"trotter": self.scope.width}
        powers = np.array([each.signal.steps[0] for each, _ in found]) ** (
            self.signal.bias_order or 1
        )
        moves = np.array([c.energy - cluster.energy for _, c in found])
        errors = np.array([c.stderr for _, c in found])
        shots = np.array([quantile(each.fit, self.scope) for each, _ in found]) * errors
        crowding = np.array([each.crowding(c) for each, c in found])
        fitted = steps.line(powers, moves, errors * (1 + crowding / shots))
        parts = {
            "shots": float(np.linalg.norm(fitted.factors * shots)),
            "neighbours": max(parts["neighbours"], np.abs(fitted.factors) @ crowding),
            "trotter": fitted.shift * steps.remainder(self.signal.steps[0], self.signal.step_limit)
            + fitted.bend,
        }
        energy = cluster.energy + fitted.factors @ moves
        return float(energy), float(np.linalg.norm(fitted.factors * errors)), parts

    def assumes_gap(self, cluster: Cluster) -> bool:
        """Whether a peak that shows no sign of a second level is taken to hold none.

        A cap on a run's depth asks for that, since shots alone rule one out too slowly. So does a
        count of peaks that is met, if they lie so far apart that an overlap would be a rare chance.
        """
        if precision := self.signal.precision:
            single, double = (
                sum(self.estimate(cluster, each)[2].values()) for each in (False, True)
            )
            return single <= precision + beyond_reach(self.signal.bias, precision) < double
        energies = np.sort([each.energy for each in self.dominant()])
        if energies.size < 2 or energies.size != self.scope.n_eigenvalues:
            return False
        return bool(2 * self.fit.lobe < (1 - self.scope.confidence) * np.diff(energies).min())

    def rival(self, cluster: Cluster, within: float = DELTA_CHI2_ALIAS) -> float | None:
        """The offset of another energy that explains the data as well as the peak does."""
        scope, energy = self.scope, self.scope.wrap(cluster.energy)
        window = scope.expected if scope.prior == scope.window else scope.search_window(0)
        if self.signal.rounds.any():
            window = (energy - self.searched / 2, energy + self.searched / 2)
        elif not self.fit.rows.may_alias:
            return None
        return rivals.rival(self.fit, cluster, scope, window, within)

    @cached_property
    def _joint(self) -> Array:
        return rivals.joint(self.fit, self.scope)

    @cached_property
    def ripple(self) -> float:
        """The most that the last, shorter Trotter step can add to a row: about shift × step.

        A step whose shift is measured has no bound, but was chosen for one within `MOST_SHIFT`.
        """
        signal = self.signal
        shift = signal.bias or steps.MOST_SHIFT * (signal.precision or 0) * bool(signal.step_limit)
        return shift * (signal.step or 0)

    @cached_property
    def heeded(self) -> float:
        """The factor on a peak's signs of a wrong shape, before they raise a flag.

        The ripple is no sum of levels, and exact means show it.
        """
        if not self.ripple or self.fit.rows.inverse_shots.any():
            return 1.0
        return float(min(np.sqrt(self.fit.tail[0]) / self.ripple, 1))

    def peak(self, cluster: Cluster) -> Peak:
        """A cluster's peak."""
        fit, (energy, stderr, parts) = (
            self.fit,
            self.estimate(cluster, not self.assumes_gap(cluster)),
        )
        alone = not self.crowding(cluster) and not _unresolved(cluster)
        flags = {
            "misfit": any(each.misfit for each in (self, *self.finer))
            or (alone and self.heeded * lineshape_z(fit, cluster) > Z_STRICT),
            "damped": not self.declared and wald_z(fit, DAMPING) > Z_POSITIVE,
            "unresolved": _unresolved(cluster, self.heeded),
        }
        errors = quantile(fit, self.scope)
        noise = parts["shots"] + (self.heeded < 1) * parts.get("trotter", 0.0)
        crowded = self.crowding(cluster) > max(
            2 * noise, (self.signal.precision or 0) - parts["shots"]
        )
        flags["crowded"] = crowded and not flags["unresolved"]
        alias = max(abs(self.rival(cluster) or 0), rivals.fringes(fit, cluster, errors))
        alias = max(
            alias, moved if (moved := self._joint[cluster.members].max()) > cluster.stderr else 0
        )
        parts["alias"] = min(alias, self.scope.width)
        chance = false_alarm(fit, cluster, self.scope.trial_range(cluster.energy, self.searched))
        flags |= {
            "ambiguous": alias > fit.lobe / 2 or bool(fit.fringes and alias),
            "insignificant": chance >= ALPHA_DETECTION,
        }
        named = [name for name in flags if flags[name]]
        return self.at(energy, cluster.weight, stderr, parts, chance, named)

    def at(
        self,
        energy: float,
        weight: float,
        stderr: float,
        parts: dict[str, float],
        chance: float,
        flags: list[str],
        wrap: bool = True,
    ) -> Peak:
        """A peak at an energy, with an interval of these parts."""
        energy, half = float(self.scope.wrap(energy) if wrap else energy), sum(parts.values())
        if self.scope.edge_distance(energy) < self._edge:
            flags = [*flags, "window_edge"]
        height = abs(filter_coefficients(self.signal) @ np.exp(1j * energy * self.signal.times))
        return Peak(
            eigenvalue=energy,
            weight=min(float(weight), 1.0),
            stderr=stderr,
            interval=(energy - float(half), energy + float(half)),
            height=float(height),
            false_alarm_probability=chance,
            block=(energy - self.block, energy + self.block),
            flags=tuple(dict.fromkeys(flags)),
            errors={name: float(size) for name, size in parts.items() if size or name == "shots"},
        )


def _unresolved(cluster: Cluster, heeded: float = 1.0) -> bool:
    return cluster.members.size > 1 or heeded * cluster.width_z > Z_GOF
