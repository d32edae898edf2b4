"""Reads peaks with their multiplicities off the joint fit of several states."""

import copy
from dataclasses import asdict, dataclass, replace

import numpy as np
from scipy.special import chdtrc, chdtri, ndtri

from .._checks import Array
from ..signal import Signal
from . import neighbours, ranks
from .clusters import LEAST_SHARE, Cluster
from .goodness import overdispersed
from .matrices import CrossRows
from .peaks import Peak, PeakReader, half_width, quantile
from .thresholds import ALPHA_DETECTION, ALPHA_GOF, Z_GOF, Z_STRICT, Z_TRIAL

# Past this many lobes, one level no longer moves another.
_REACH = 3.0
# Exact means would part levels at rounding, which is below this many times 1 / t_max.
_SAME = 1e-6
# On a noisy device, the circuits between two states are deeper than those of one. They are taken to
# keep at least this share of the others' contrast, or what damping leaves if that is less.
_CONTRAST = 0.5
# What holds of the states' mean signal holds of every level in it.
_SHARED_FLAGS = ("misfit", "damped", "ambiguous")


@dataclass(frozen=True)
class Multiplet(Peak):
    """A peak of several states. Its ``weight`` is their mean overlap with the level.

    Attributes:
        multiplicity: The number of independent eigenvectors that the states are shown to reach. The
            level has at least as many.
        singular_values: Those of its weight matrix, one for each state, largest first.
        noise_floor: What the next singular value would have to pass to be counted.
        splitting: The energies of those eigenvectors could differ by up to this much, unseen. The
            interval is that of their weighted mean.
    """

    multiplicity: int = 0
    singular_values: tuple[float, ...] = ()
    noise_floor: float = 0.0
    splitting: float = 0.0


def alone(peak: Peak, cluster: Cluster | None, reader: PeakReader, n_states: int) -> Multiplet:
    """A peak of one state, or a filler."""
    error = cluster.weight_stderr if cluster else 0.0
    floor = float(np.sqrt(chdtri(1, 1 - reader.scope.confidence)) * error)
    values = (peak.weight * n_states, *[0.0] * (n_states - 1))
    counted = int("insignificant" not in peak.flags)
    return Multiplet(
        **asdict(peak), multiplicity=counted, singular_values=values, noise_floor=floor
    )


class MultipletReader:
    """The joint fit's peaks.

    Levels whose vectors are independent are told apart at first order, however close they are, and
    the joint fit gives their intervals. The others are no better off than with one state, so they
    are reported as the states' mean signal shows them.

    Args:
        mean: The reader of that signal.
    """

    def __init__(self, signal: Signal, mean: PeakReader) -> None:
        self._mean, self._scope, rows = mean, mean.scope, CrossRows.between(signal)
        own = np.count_nonzero(rows.bras == rows.kets)
        # States at times of their own scatter about their mean, whose fit is then only a start.
        self._pooled = 1.5 * own > rows.sectors.size * len(mean.fit.rows)
        if not self._pooled:
            vars(mean)["misfit"] = None
        self._signal, self.fit = signal, ranks.search(rows, mean.scope, mean.fit)
        self._chance = ranks.rank_alpha(self.fit, mean.scope)
        # A product formula can split a level by up to twice its bound. Exact means always show it,
        # and within the precision it is of no interest. Otherwise two levels are the safer report.
        allowed = (mean.signal.precision or 0.0) if rows.inverse_shots.any() else self.fit.lobe
        same = max(min(2 * mean.signal.bias, allowed), _SAME / rows.t_max)
        energies, groups = self.fit.model.energies, list[list[int]]()
        for k, energy in enumerate(energies):
            if not groups or energy - energies[groups[-1][0]] > same:
                groups.append([])
            groups[-1].append(k)
        self._levels = [*map(self._cluster, groups)]

    def found(self) -> list[tuple[Peak, Cluster]]:
        """The peaks to report."""
        apart, blended = list[Cluster](), dict[int, list[Cluster]]()
        for cluster in self._levels:
            own = self._counterpart(cluster)
            if own is None or self._stands_apart(cluster):
                apart.append(cluster)
            else:
                blended.setdefault(id(own), []).append(cluster)
        # A peak that the joint fit has dropped is still as real as the mean signal says.
        held = {id(self._counterpart(each)) for each in apart}
        blends = [
            each
            for each in self._mean.every
            if id(each) in blended
            or (self._pooled and not (id(each) in held or self._is_near(each, apart)))
        ]
        chooser = copy.copy(self._mean)
        chooser.choose_from(sorted(apart + blends, key=lambda each: -each.weight))
        found = list[tuple[Peak, Cluster]]()
        for cluster in chooser.dominant():
            if any(cluster is each for each in apart):
                peak = self._counted(self._peak(cluster), cluster)
            elif levels := blended.get(id(cluster)):
                heaviest = max(levels, key=lambda each: each.weight)
                peak = self._counted(self._blend(cluster, levels), heaviest)
            else:
                peak = alone(
                    self._mean.peak(cluster), cluster, self._mean, self.fit.rows.sectors.size
                )
            found.append((peak, cluster))
        return found

    def _is_near(self, cluster: Cluster, others: list[Cluster]) -> bool:
        apart = self._scope.difference(np.array([each.energy for each in others]), cluster.energy)
        return bool((np.abs(apart) < self.fit.lobe).any())

    def _cluster(self, group: list[int]) -> Cluster:
        fit, members = self.fit, np.array(group)
        weights = np.array([fit.weights[k] for k in group])
        shares, energies = weights / weights.sum(), fit.model.energies[members]
        widened = -(fit.rows.times**2) / 2 * fit.shapes[members].sum(axis=0)
        (spread,), (error,) = fit.score_test(widened[None], fit.jacobian)
        size_error = fit.norm_stderr(np.isin(fit.model.level_index, members))
        return Cluster(
            members=members,
            energy=float(shares @ energies),
            stderr=float(np.sqrt(abs(shares @ fit.covariance[np.ix_(group, group)] @ shares))),
            weight=float(weights.sum()),
            weight_stderr=size_error / fit.rows.sectors.size,
            offsets=energies - shares @ energies,
            variance=float(spread),
            variance_stderr=float(error),
            width_z=float(spread / error),
        )

    def _counterpart(self, cluster: Cluster) -> Cluster | None:
        """The mean signal's peak that holds a level."""
        if not self._pooled:
            return None

        def distance(other: Cluster) -> float:
            energies = other.energy + other.offsets
            return float(np.abs(self._scope.difference(energies, cluster.energy)).min())

        near = [each for each in self._mean.every if distance(each) < self.fit.lobe]
        heavy = [each for each in near if each.weight + Z_GOF * each.weight_stderr > cluster.weight]
        return min(heavy or near, key=distance, default=None)

    def _vectors(self, cluster: Cluster, lobes: float = _REACH) -> tuple[Array, Array]:
        """A level's own vectors, and those of the levels within some lobes of it."""
        model = self.fit.model
        own = np.isin(model.level_index, cluster.members)
        apart = np.abs(self._scope.difference(model.energies[model.level_index], cluster.energy))
        return model.vectors[own], model.vectors[~own & (apart < lobes * self.fit.lobe)]

    def _stands_apart(self, cluster: Cluster, lobes: float = _REACH) -> bool:
        """Whether the part of a level that its neighbours cannot imitate is clear of the noise."""
        own, others = self._vectors(cluster, lobes)
        if not others.size:
            return True
        rest = own - own @ np.linalg.pinv(others) @ others
        least = np.linalg.svd(rest, compute_uv=False)[min(own.shape) - 1] ** 2
        return bool(least > max(Z_GOF * cluster.weight_stderr, _SAME) * own.shape[1])

    def _partners(self, cluster: Cluster) -> list[Cluster]:
        """The other levels of ``min_weight`` whose peaks overlap a level's."""
        return [
            each
            for each in self._levels
            if each is not cluster
            and each.weight >= self._scope.min_weight
            and abs(self._scope.difference(each.energy, cluster.energy)) < 2 * self.fit.lobe
        ]

    def _splitting(self, level: Cluster) -> float:
        """How far apart the energies of a level's vectors could be."""
        split = ranks.splitting_test(self.fit, max(level.members, key=self.fit.weights.__getitem__))
        unseen = np.ptp(split.values) + Z_GOF * np.hypot(*split.stderrs[[0, -1]]) if split else 0.0
        return float(min(unseen + np.ptp(level.offsets), 2 * self.fit.lobe))

    def _peak(self, cluster: Cluster) -> Peak:
        fit, mean, errors = self.fit, self._mean, quantile(self.fit, self._scope)
        counterpart = self._counterpart(cluster)
        seen = mean.peak(counterpart) if counterpart else None
        flags = [flag for flag in (seen.flags if seen else ()) if flag in _SHARED_FLAGS]
        # Two levels that the states see alike would pass for one, as they do with one state. Where
        # the states alone have parted a pair, allowing for that would join it again, so it is done
        # only at a sign of a further level.
        partners, one_sided = self._partners(cluster), float(ndtri(self._scope.confidence))
        guarded = mean.signal.precision or not partners
        guarded = guarded and not (counterpart and mean.assumes_gap(counterpart))
        widening = mean.heeded * cluster.width_z
        together = sum(each.width_z for each in (cluster, *partners)) / (1 + len(partners)) ** 0.5
        wide = widening > Z_TRIAL or (partners and mean.heeded * together > one_sided)
        near = float(np.abs(cluster.offsets).max())
        if mean.signal.precision:
            # Each eigenvector's own energy is to be within the precision.
            sizes = np.linalg.norm(self._vectors(cluster)[0], axis=1) ** 2
            near = max(near, self._splitting(cluster) * (1 - sizes.min() / sizes.sum()))
        if widening > Z_GOF:
            flags.append("unresolved")
            near = max(near, neighbours.inside(fit, cluster, LEAST_SHARE, errors, 0.0))
        elif guarded or wide:
            near = max(near, neighbours.inside(fit, cluster, mean.share(cluster), one_sided, 0.0))
        if counterpart is None and not self._stands_apart(cluster, 1.0):
            flags, near = [*flags, "crowded"], max(near, fit.lobe / 2)
        parts = {"shots": errors * cluster.stderr, "neighbours": near, "trotter": mean.signal.bias}
        parts["alias"] = seen.errors.get("alias", 0.0) if seen and "ambiguous" in flags else 0.0
        n = fit.rows.sectors.size
        looks = 1 + mean.searched * fit.rows.t_max
        chance = min(
            looks * chdtrc(n, (cluster.weight / max(cluster.weight_stderr, 1e-150)) ** 2), 1
        )
        chance = min(chance, seen.false_alarm_probability if seen else 1.0)
        flags += ["insignificant"] * bool(chance >= ALPHA_DETECTION)
        return mean.at(cluster.energy, cluster.weight, cluster.stderr, parts, float(chance), flags)

    def _blend(self, cluster: Cluster, levels: list[Cluster]) -> Peak:
        """The mean signal's peak, widened to hold each level that the joint fit sees in it."""
        peak = self._mean.peak(cluster)
        levels = [each for each in levels if each.weight > LEAST_SHARE / 2 * cluster.weight]
        if len(levels) < 2:
            return peak
        reach = max(abs(each.energy - cluster.energy) + Z_GOF * each.stderr for each in levels)
        more = max(min(reach, self.fit.lobe) - half_width(peak), 0)
        parts = peak.errors | {"neighbours": peak.errors.get("neighbours", 0.0) + more}
        flags, chance = [*peak.flags, "unresolved"], peak.false_alarm_probability
        return self._mean.at(cluster.energy, peak.weight, peak.stderr, parts, chance, flags)

    def _counted(self, peak: Peak, level: Cluster) -> Multiplet:
        """A peak with the rank of a level."""
        fit, signal, n = self.fit, self._signal, self.fit.rows.sectors.size
        own, main = self._vectors(level)[0], max(level.members, key=fit.weights.__getitem__)
        values = np.linalg.svd(own, compute_uv=False) ** 2
        rest = ranks.rank_test(fit, main) if len(own) == len(fit.model.vectors_of(main)) else None
        weakest = np.flatnonzero(fit.model.level_index == main)[-1]
        floor = np.sqrt(chdtri(1, self._chance)) * fit.norm_stderr(weakest)
        # The test that counted the fitted vectors is sharper than the one for any that are left.
        floor = min(rest.threshold(self._chance) if rest else floor, 0.999 * values[-1])
        floor = max(floor, self._mean.ripple * (self._mean.heeded < 1))
        if signal.noisy or self._scope.decay:
            # Entries between two states that are dimmed by a factor c would pass for further
            # eigenvectors, of up to 1 - c of the largest entry.
            fading = np.average(fit.envelope, weights=fit.row_weights * fit.envelope**2)
            floor += (1 - min(fading, _CONTRAST)) * (np.abs(own) ** 2).sum(axis=0).max()
        values = np.append(values, np.clip(rest.values[::-1], 0, floor) if rest else np.zeros(n))
        # No state has a negative weight, and no weight is left for a large residual.
        spare = (
            1 - (np.abs(fit.model.vectors) ** 2).sum(axis=0).min() + Z_GOF * n * level.weight_stderr
        )
        negative = rest and rest.values[0] < -max(Z_STRICT * rest.stderrs[0], floor, ALPHA_GOF)
        if negative or overdispersed(fit, max(spare, 0) ** 2 / 2):
            peak = replace(peak, flags=tuple(dict.fromkeys(("misfit", *peak.flags))))
        return Multiplet(
            **asdict(peak),
            multiplicity=max(int((values > floor).sum()), 1) * ("insignificant" not in peak.flags),
            singular_values=tuple(values[:n].tolist()),
            noise_floor=float(floor),
            splitting=self._splitting(level),
        )
