"""Reads the levels and their multiplicities off the joint fit of several states."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from .._checks import Array
from ..signal import Signal, count_states
from . import ranks, selection
from .clusters import LEAST_SHARE, Cluster
from .error_budget import ErrorBudget, Evidence, error_budget
from .goodness import WEIGHT_TOLERANCE, overdispersed
from .joint_steps import find_vectors
from .level_noise import own_phase
from .matrices import CrossRows
from .neighbours import REACH_LOBES
from .pairing import ReferencePeaks, nearest_peak
from .peaks import Peak
from .round_fit import RoundFit
from .steps import at_step, is_measured, last_step_error
from .thresholds import Z_GOF, Z_POSITIVE, Z_STRICT
from .truncation import truncation_weight
from .zero_step import beside, budget_at_zero_step, extrapolated, reference_peaks

# Exact means would part levels at rounding, which is below this share of 1 / t_max, or of a weight.
_ROUNDING = 1e-6
# On a noisy device, the circuits between two states are deeper than those of one. They are taken to
# keep at least this share of the others' contrast, or what damping leaves if that is less.
_LEAST_CONTRAST = 0.5


@dataclass(frozen=True)
class Multiplet(Peak):
    """A peak of several states. Its ``weight`` is their mean overlap with the level.

    Attributes:
        multiplicity: The number of independent eigenvectors that the states are shown to reach. The
            level has at least as many.
        singular_values: Those of its weight matrix, one for each state, largest first.
        noise_floor: What the next singular value would have to pass to be counted.
        splitting: The energies of those eigenvectors could differ by up to this much, unseen. The
            interval allows for that, unless a gap is stated.
    """

    multiplicity: int = 0
    singular_values: tuple[float, ...] = ()
    noise_floor: float = 0.0
    splitting: float = 0.0


class Rank(NamedTuple):
    """The fields that a `Multiplet` adds to a peak."""

    multiplicity: int
    singular_values: tuple[float, ...]
    noise_floor: float
    splitting: float = 0.0


def rank_one(weight: float, weight_stderr: float, n_states: int, confidence: float) -> Rank:
    """The rank of a peak that the joint fit says nothing of."""
    floor = float(np.sqrt(chdtri(1, 1 - confidence)) * weight_stderr)
    return Rank(1, (weight * n_states, *[0.0] * (n_states - 1)), floor)


class JointFit:
    """The fit to every entry of a signal between several states.

    Levels whose vectors are independent are told apart at first order, however close they are, and
    this fit gives their intervals. The others are no better off than with one state, so they are
    reported as the *mean signal* shows them, that of each state with itself.

    Args:
        signal: The rows of every Trotter step.
        mean: The fit to the mean signal, at the step that is fitted.
        finer: Its fits at any shorter steps, from which the Trotter shift is measured.
    """

    def __init__(self, signal: Signal, mean: RoundFit, finer: Sequence[RoundFit] = ()) -> None:
        rows = CrossRows.between(at_step(signal, mean.signal.steps[0]))
        self._mean = mean
        self._finer_means = finer
        self._finer = [JointFit(signal, each) for each in finer]
        self._options = mean.options
        self._noisy = (signal.noisy and count_states(signal) > 1) or mean.options.decay
        # States at times of their own scatter about their mean, whose fit is then only a start.
        n_diagonal = np.count_nonzero(rows.bras == rows.kets)
        self._shares_times = 1.5 * n_diagonal > rows.n_states * len(mean.fit.rows)
        self.lack_of_fit = mean.lack_of_fit if self._shares_times else None
        self._fit = ranks.search(rows, mean.options, mean.fit)
        self._energies = self._fit.model.energies.copy()
        self._stderrs = np.zeros(self._energies.size)
        self._levels = [self._cluster([k]) for k in range(self._energies.size)]
        if finer:
            singles = [self._at_zero_step(each, self._holder(each)) for each in self._levels]
            for k, each in enumerate(singles):
                if not each.unpaired:
                    self._energies[k] = each.value
                    self._stderrs[k] = each.stderr + each.trotter / Z_GOF
        self._levels = [*map(self._cluster, self._groups())]

    def reported(self) -> list[tuple[ErrorBudget, Cluster, Rank | None]]:
        """Each peak to report, with its rank if this fit has one."""
        holders = {level: self._holder(level) for level in self._levels}
        separate = [each for each in self._levels if not holders[each] or self._stands_apart(each)]
        blends = {
            peak: [each for each in self._levels if holders[each] is peak and each not in separate]
            for peak in (self._mean.clusters if self._shares_times else ())
        }

        def is_replaced(peak: Cluster) -> bool:
            return any(
                holders[each] is peak or self._distance(each, peak) < self._fit.lobe
                for each in separate
            )

        # A peak that the joint fit has dropped is still as real as the mean signal says.
        kept = [peak for peak, levels in blends.items() if levels or not is_replaced(peak)]
        candidates = sorted(separate + kept, key=lambda each: -each.weight)
        in_window = selection.in_window(candidates, self._options, self._mean.depth)
        found: list[tuple[ErrorBudget, Cluster, Rank | None]] = []
        for peak in selection.reported(in_window, self._options):
            if peak in holders:
                budget = self._at_zero_step(peak, holders[peak])
                level = peak
            elif blends[peak]:
                budget = self._blended_budget(peak, blends[peak])
                level = max(blends[peak], key=lambda each: each.weight)
            else:
                found.append((self._mean_budget(peak), peak, None))
                continue
            rank, impossible = self._rank(level)
            found.append((replace(budget, misfit=budget.misfit or impossible), peak, rank))
        return found

    def _groups(self) -> list[list[int]]:
        """The fit's levels, with those that only the product formula could have split together."""
        fit = self._fit
        signal = self._mean.signal
        # Exact means always show such a split, and within the precision it is of no interest.
        # Otherwise two levels are the safer report.
        allowed = (signal.precision or 0.0) if fit.rows.inverse_shots.any() else fit.lobe
        same = max(min(2 * signal.bias, allowed), _ROUNDING / fit.rows.t_max)
        groups: list[list[int]] = []
        for k in np.argsort(self._energies, kind="stable").tolist():
            if groups:
                first = groups[-1][0]
                # Where the shift is measured, what is left of a split is the error in measuring it.
                unseen = min(Z_GOF * np.hypot(*self._stderrs[[first, k]]), fit.lobe)
                if self._energies[k] - self._energies[first] <= max(same, unseen):
                    groups[-1].append(k)
                    continue
            groups.append([k])
        return groups

    def _cluster(self, group: list[int]) -> Cluster:
        fit = self._fit
        members = np.array(group)
        weights = fit.weights[members]
        shares = weights / weights.sum()
        energies = fit.model.energies[members]
        widening = -(fit.rows.times**2) / 2 * fit.signal_of(members)
        (variance,), (variance_stderr,) = fit.score_test(widening[None], fit.jacobian)
        norm_stderr = fit.norm_stderr(np.isin(fit.model.level_index, members))
        return Cluster(
            members=members,
            energy=float(shares @ energies),
            stderr=float(np.sqrt(abs(shares @ fit.covariance[np.ix_(group, group)] @ shares))),
            weight=float(weights.sum()),
            weight_stderr=norm_stderr / fit.rows.n_states,
            offsets=self._energies[members] - shares @ self._energies[members],
            variance=float(variance),
            variance_stderr=float(variance_stderr),
            width_z=float(variance / variance_stderr),
        )

    def _distance(self, first: Cluster, second: Cluster) -> float:
        return abs(float(self._options.difference(first.energy, second.energy)))

    def _holder(self, level: Cluster) -> Cluster | None:
        """The mean signal's peak that holds a level."""
        overlapping = [
            each
            for each in (self._mean.clusters if self._shares_times else ())
            if self._distance(each, level) < self._fit.lobe + np.abs(each.offsets).max()
        ]
        return nearest_peak(level, overlapping, self._options)

    def _stands_apart(self, level: Cluster) -> bool:
        """Whether the part of a level that its neighbours cannot imitate is clear of the noise."""
        model = self._fit.model
        distances = np.abs(self._options.difference(model.energies, level.energy))
        near = np.flatnonzero(distances < REACH_LOBES * self._fit.lobe)
        own = model.vectors_of(level.members)
        others = model.vectors_of(np.setdiff1d(near, level.members))
        if not others.size:
            return True
        independent = own - own @ np.linalg.pinv(others) @ others
        least = np.linalg.svd(independent, compute_uv=False)[min(own.shape) - 1] ** 2
        return bool(least > max(Z_GOF * level.weight_stderr, _ROUNDING) * own.shape[1])

    def _heaviest_member(self, level: Cluster) -> int:
        return int(level.members[self._fit.weights[level.members].argmax()])

    def _splitting(self, level: Cluster) -> float:
        """How far apart the energies of a level's vectors could be."""
        unseen = 0.0
        if split := ranks.splitting_test(self._fit, self._heaviest_member(level)):
            unseen = np.ptp(split.values) + Z_GOF * np.hypot(*split.stderrs[[0, -1]])
        if level.members.size > 1:
            unseen += Z_POSITIVE * np.linalg.norm(self._stderrs[level.members])
        return float(min(unseen + np.ptp(level.offsets), 2 * self._fit.lobe))

    def _nearest_level(self, level: Cluster) -> float:
        limits = [
            self._distance(level, other) + Z_GOF * (level.stderr + other.stderr)
            for other in self._levels
            if other is not level and other.weight > last_step_error(self._mean.signal)
        ]
        return min(limits, default=np.inf)

    def _budget(self, level: Cluster, holder: Cluster | None) -> ErrorBudget:
        """The budget of a level from this fit. What holds of the mean signal holds of it too."""
        fit = self._fit
        mean = self._mean
        shared = mean.evidence(holder) if holder else Evidence(false_alarm=1.0)
        n_trials = 1 + mean.searched * fit.rows.t_max
        weight_z = level.weight / max(level.weight_stderr, 1e-150)
        splitting = 0.0
        if mean.signal.precision:
            # Each eigenvector's own energy is to be within the precision.
            sizes = np.linalg.norm(fit.model.vectors_of(level.members), axis=1) ** 2
            splitting = self._splitting(level) * (1 - sizes.min() / sizes.sum())
        evidence = replace(
            shared,
            false_alarm=min(n_trials * chdtrc(fit.rows.n_states, weight_z**2), shared.false_alarm),
            lack_of_fit=self.lack_of_fit,
            splitting=splitting,
            independent=self._stands_apart(level),
            nearest_level=min(self._nearest_level(level), shared.nearest_level),
            z_scale=mean.z_scale,
        )
        budget = error_budget(fit, level, self._options, mean.assumptions(level), evidence)
        if mean.fit.model.level_noise is None:
            return budget
        # This fit has one phase for all levels, and a level's own moves its energy.
        gap = self._options.gap if budget.uses_gap and self._options.gap else evidence.seen_gap
        return replace(budget, noise=budget.noise + own_phase(fit.model.rate, gap) / fit.t_rms)

    def _mean_budget(self, peak: Cluster) -> ErrorBudget:
        return budget_at_zero_step(peak, self._mean, self._finer_means)

    def _at_zero_step(self, level: Cluster, holder: Cluster | None) -> ErrorBudget:
        """The budget of a level, with any measured Trotter shift taken out."""
        own = self._budget(level, holder)
        if not is_measured(self._mean.signal):
            return own
        found = []
        if holder:
            reference = reference_peaks(self._mean, [holder, *self._mean.reported])
            vectors = self._fit.model.vectors_of(level.members)
            offsets = self._fit.model.energies[level.members] - holder.energy
            found = [each._find(vectors, offsets, reference) for each in self._finer]
        return extrapolated(own, [*filter(None, found)], self._mean, self._finer_means)

    def _find(
        self, vectors: Array, offsets: Array, reference: ReferencePeaks
    ) -> ErrorBudget | None:
        """The budget here of a longer step's eigenvectors, which lay so far from its first peak."""
        fit = self._fit
        if not (partners := reference.partners(self._mean.clusters, self._options)):
            return None
        distances = np.abs(self._options.difference(fit.model.energies, partners[0].energy))
        near = np.flatnonzero(distances < max(fit.lobe, reference.lobe) + np.abs(offsets).max())
        if (found := find_vectors(vectors, fit, near)) is None:
            return None
        level = next(each for each in self._levels if found.level in each.members)
        budget = self._budget(level, partners[0])
        shots = found.stderr * fit.critical_value(self._options.confidence)
        budget = replace(budget, value=found.energy, stderr=found.stderr, shots=shots)
        # The longer step's bound does not cover a splitting that its own shift happens to cancel.
        splitting = budget.splitting if len(vectors) > 1 else 0.0
        inside = max(beside(budget, self._mean.depth, reference).inside, splitting)
        return replace(budget, inside=inside)

    def _blended_budget(self, peak: Cluster, levels: list[Cluster]) -> ErrorBudget:
        """The mean signal's budget, widened to hold each level that the joint fit sees in it."""
        budget = self._mean_budget(peak)
        heavy = [each for each in levels if each.weight > LEAST_SHARE / 2 * peak.weight]
        if len(heavy) < 2:
            return budget
        reach = max(abs(each.energy - peak.energy) + Z_GOF * each.stderr for each in heavy)
        inside = max(budget.inside, min(reach, self._fit.lobe) - budget.shots)
        return replace(budget, inside=inside, unresolved=True, uses_gap=False)

    def _rank(self, level: Cluster) -> tuple[Rank, bool]:
        """A level's rank, and whether its matrix is one that no states could give."""
        fit = self._fit
        n_states = fit.rows.n_states
        main = self._heaviest_member(level)
        own = fit.model.vectors_of(level.members)
        values = np.linalg.svd(own, compute_uv=False) ** 2
        rest = ranks.rank_test(fit, main) if level.members.size == 1 else None
        floor = self._noise_floor(own, main, rest, values[-1])
        uncounted = np.clip(rest.values[::-1], 0, floor) if rest else np.zeros(n_states)
        values = np.append(values, uncounted)
        # No state has a negative weight, and no weight is left for a large residual.
        negative = rest and -rest.values[0] > max(
            Z_STRICT * rest.stderrs[0], floor, WEIGHT_TOLERANCE
        )
        least_found = (np.abs(fit.model.vectors) ** 2).sum(axis=0).min()
        unfound = max(1 - least_found + Z_GOF * n_states * level.weight_stderr, 0)
        rank = Rank(
            multiplicity=max(int((values > floor).sum()), 1),
            singular_values=tuple(values[:n_states].tolist()),
            noise_floor=floor,
            splitting=self._splitting(level),
        )
        return rank, bool(negative or overdispersed(fit, unfound**2 / 2))

    def _noise_floor(
        self, vectors: Array, level: int, rest: ranks.MatrixScore | None, least_value: float
    ) -> float:
        """What a singular value of a level must pass to be counted."""
        fit = self._fit
        alpha = ranks.rank_alpha(fit, self._options)
        weakest = np.flatnonzero(fit.model.level_index == level)[-1]
        floor = (
            rest.threshold(alpha) if rest else np.sqrt(chdtri(1, alpha)) * fit.norm_stderr(weakest)
        )
        # The test that counted the fitted vectors is sharper than the one for any that are left.
        floor = min(floor, 0.999 * least_value)
        if self._mean.z_scale < 1:
            floor = max(floor, last_step_error(self._mean.signal))
        floor += fit.rows.n_states * truncation_weight(fit)
        if self._noisy:
            # Entries between two states that are dimmed by a factor c would pass for further
            # eigenvectors, of up to 1 - c of the largest entry.
            contrast = np.average(fit.envelope, weights=fit.row_weights * fit.envelope**2)
            floor += (1 - min(contrast, _LEAST_CONTRAST)) * (np.abs(vectors) ** 2).sum(axis=0).max()
        return float(floor)
