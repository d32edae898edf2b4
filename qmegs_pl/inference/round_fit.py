"""One experiment's fit after a round, and all that is worked out from it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from .._checks import Array
from ..signal import Signal, select
from . import aliases, noise, selection, tracking
from .clusters import Cluster, false_alarm, find_clusters
from .error_budget import Assumptions, ErrorBudget, Evidence, error_budget
from .false_noise import without_false_damping, without_false_detuning
from .fit import Fit
from .goodness import lack_of_fit_reason, lineshape_z, residual_weight
from .level_noise import cross_terms, with_level_noise
from .model import DAMPING
from .neighbours import REACH_LOBES
from .options import FitOptions
from .rows import Rows
from .scan import Scan
from .search import search
from .steps import is_measured, last_step_error
from .thresholds import DELTA_CHI2_ALIAS, Z_POSITIVE, Z_STRICT

# A round is searched afresh if it is less than this many times as deep as the first.
_FRESH_SEARCH = 1.5
# Rows past this many decay times hold too little to take the place of earlier ones.
_HORIZON = 2.0
# A Trotter step with no bound is taken to leave this share of a gap. If it leaves less, and the
# data shows that, the peak is flagged.
_GAP_LEFT = 0.9


@dataclass(frozen=True, eq=False)
class RoundFit:
    """The fit to the rows of one Hamiltonian at one Trotter step, up to some round.

    Attributes:
        signal: Those rows. With several states, they are those of each state with itself.
        earlier: The fit after each earlier round.
        noise_declared: Whether the user asked for noise to be fitted.
    """

    signal: Signal
    options: FitOptions
    fit: Fit
    earlier: tuple[RoundFit, ...]
    noise_declared: bool
    _budgets: dict[Cluster, ErrorBudget] = field(default_factory=dict, init=False, repr=False)

    @property
    def history(self) -> tuple[RoundFit, ...]:
        return (*self.earlier, self)

    @property
    def depth(self) -> float:
        return self.fit.rows.t_max

    @cached_property
    def clusters(self) -> list[Cluster]:
        """The significant peaks, heaviest first."""
        mixed = cross_terms(self.fit)
        found = find_clusters(self.fit, self.options)
        return [each for each in found if not np.isin(each.members, mixed).all()]

    @cached_property
    def in_window(self) -> list[Cluster]:
        return selection.in_window(self.clusters, self.options, self.depth)

    @cached_property
    def reported(self) -> list[Cluster]:
        return selection.reported(self.in_window, self.options)

    def budget(self, peak: Cluster) -> ErrorBudget:
        """A peak's error budget at this Trotter step."""
        if peak not in self._budgets:
            self._budgets[peak] = error_budget(
                self.fit, peak, self.options, self.assumptions(peak), self.evidence(peak)
            )
        return self._budgets[peak]

    def with_gap(self, gap: float) -> RoundFit:
        """The same fit, for a user who states a gap."""
        return replace(self, options=replace(self.options, gap=gap))

    def assumptions(self, peak: Cluster) -> Assumptions:
        """What the user's request takes for granted about a peak."""
        weight = selection.reported_weight(self.in_window, self.options)
        gap = self.options.gap
        # A run to a precision is designed to cover every level that matters.
        share = selection.covered_share(peak, weight) if self.signal.precision else 0.5
        return Assumptions(
            confidence=self.options.confidence,
            gap=_GAP_LEFT * gap if gap and is_measured(self.signal) else gap,
            share=share,
            reported_weight=weight,
            trotter_bound=self.signal.bias,
        )

    def evidence(self, peak: Cluster) -> Evidence:
        fit = self.fit
        return Evidence(
            false_alarm=false_alarm(
                fit, peak, self.options.trial_range(peak.energy, self.searched)
            ),
            alias=self._alias(peak),
            lack_of_fit=self.lack_of_fit,
            lineshape_z=lineshape_z(fit, peak),
            damped=not self.noise_declared and noise.wald_z(fit, DAMPING) > Z_POSITIVE,
            confounded_variance=self.confounded_variance,
            nearest_level=self._nearest_level(peak) if self.options.gap else np.inf,
            seen_gap=self._seen_gap(peak),
            z_scale=self.z_scale,
        )

    @cached_property
    def lack_of_fit(self) -> str | None:
        return lack_of_fit_reason(self.fit)

    @cached_property
    def confounded_variance(self) -> float:
        return noise.confounded_variance(self.fit, self.clusters)

    @cached_property
    def z_scale(self) -> float:
        """The factor on signs of a wrong shape.

        The error of the last Trotter step is no sum of levels, and exact means show it.
        """
        floor = last_step_error(self.signal)
        if not floor or self.fit.rows.inverse_shots.any():
            return 1.0
        return float(min(np.sqrt(self.fit.tail.variance) / floor, 1))

    @property
    def searched(self) -> float:
        """The range of energies in which noise could have passed for one of the peaks."""
        rows = self.fit.rows
        everything = tracking.scans_everything(rows, self.options) and not self.signal.precision
        if everything or not self.signal.rounds.any():
            return self.options.width
        return tracking.tracked_range(rows, self.options)

    @property
    def detection_limit(self) -> float:
        """The least weight that a search of all energies would have shown, in any round."""
        limits = [1.0]
        for each in self.history:
            fresh = _is_searched_afresh(each.depth, each.earlier)
            if fresh or _scans_everything(each.fit.rows, each.earlier[-1]):
                searched = self.options.width * (1 if fresh else tracking.TYPICAL_ROUNDS)
                limits.append(Scan(each.fit).detection_limit(searched, self.options.confidence))
        return min(limits)

    @cached_property
    def unfound_weight(self) -> float:
        """An upper limit on the weight of a level that is not yet found, and could be reported."""
        options = self.options
        low, high = options.expected
        if options.lowest and len(self.reported) == options.n_eigenvalues:
            high = max(options.wrap(peak.energy) for peak in self.reported)
        scan = Scan(self.fit)
        highest = scan.best([(low, high)]) if low < high else None
        if highest is None:
            return 0.0
        z = max(float(ndtri(options.confidence)), 0.0)
        return min(highest.weight + z * scan.weight_stderr, residual_weight(self.fit, 2))

    def secondary_mode(self, peak: Cluster, delta_chi2: float = DELTA_CHI2_ALIAS) -> float:
        """The offset of another energy that explains the data as well as a peak does, or 0."""
        options = self.options
        if self.signal.rounds.any():
            energy = options.wrap(peak.energy)
            window = energy - self.searched / 2, energy + self.searched / 2
        elif not self.fit.rows.may_alias:
            return 0.0
        elif options.prior == options.window:
            window = options.expected
        else:
            window = options.search_window(0)
        return aliases.secondary_mode(self.fit, peak, options, window, delta_chi2)

    def levels_seen(self, peak: Cluster, lobes: float) -> list[tuple[float, Cluster]]:
        """The peaks of any round that stood some lobes clear of this one, with their distances."""
        return [
            (distance, other)
            for each in self.history
            for other in each.clusters
            if (distance := abs(float(self.options.difference(other.energy, peak.energy))))
            > lobes * each.fit.lobe
        ]

    def with_undeclared_noise(self, least_decay: float = 0.0) -> RoundFit | None:
        """The fit that allows for noise, if this one does not and the data clearly needs it.

        Args:
            least_decay: The e-folds by which the signal must also have decayed at its longest time.
        """

        def wins(noisy: Fit | None) -> bool:
            if noisy is None or noisy.model.envelope(self.signal.cost.t_max) > np.exp(-least_decay):
                return False
            return noise.explains_better(noisy, self.fit, self.options)

        if self.options.decay or self.options.ideal or not noise.is_testable(self.fit):
            return None
        # A quick fit spares most signals the whole search, but it needs sound peaks to start from.
        if len(self.fit.model) and not self.lack_of_fit and not wins(self._quick_noisy_fit):
            return None
        # Each of these starts from the one before it, so they are made in order.
        noisy = [each._noisy for each in self.history][-1]
        return noisy if wins(noisy.fit) else None

    @cached_property
    def _quick_noisy_fit(self) -> Fit | None:
        return noise.quick_noisy_fit(self.fit, self.options)

    @cached_property
    def _noisy(self) -> RoundFit:
        earlier = self.earlier[-1]._noisy.history if self.earlier else ()
        options = replace(self.options, decay=True)
        fit = _fit_round(self.signal, options, earlier)
        return RoundFit(self.signal, options, fit, earlier, noise_declared=False)

    @cached_property
    def _joint_reach(self) -> Array:
        return aliases.joint_reach(self.fit, self.options)

    def _seen_gap(self, peak: Cluster) -> float:
        others = [each.energy for each in self.clusters if each is not peak]
        distances = np.abs(self.options.difference(np.array(others), peak.energy))
        return float(distances.min(initial=self.options.width))

    def _alias(self, peak: Cluster) -> float:
        z = self.fit.critical_value(self.options.confidence)
        joint = float(self._joint_reach[peak.members].max())
        return max(
            abs(self.secondary_mode(peak)),
            aliases.fringe_reach(self.fit, peak, z),
            joint if joint > peak.stderr else 0.0,
        )

    def _nearest_level(self, peak: Cluster) -> float:
        # The last Trotter step gives each level faint images, which are no levels.
        limits = [
            distance + Z_STRICT * np.hypot(peak.stderr, other.stderr)
            for distance, other in self.levels_seen(peak, REACH_LOBES)
            if other.weight > Z_STRICT * other.weight_stderr + last_step_error(self.signal)
        ]
        return min(limits, default=np.inf)


def fit_rounds(signal: Signal, options: FitOptions, known: RoundFit | None = None) -> RoundFit:
    """Fit a signal round by round.

    Args:
        known: The fit to its first rounds, which then need not be fitted again.
    """
    history = known.history if known and known.options == options else ()
    for number in np.unique(signal.rounds[signal.times != 0])[len(history) :]:
        so_far = select(signal, signal.rounds <= number) if signal.rounds.any() else signal
        fit = _fit_round(so_far, options, history)
        history += (RoundFit(so_far, options, fit, history, noise_declared=options.decay),)
    return history[-1]


def _fit_round(signal: Signal, options: FitOptions, earlier: tuple[RoundFit, ...]) -> Fit:
    rate = earlier[-1].fit.model.rate if earlier else 0.0
    rows = Rows.of(signal, horizon=_HORIZON / rate if rate else np.inf)
    if _is_searched_afresh(rows.t_max, earlier):
        fit = search(rows, options, noise.first_guess(rows, options))
    else:
        everywhere = _scans_everything(rows, earlier[-1])
        fit = tracking.warm_start(earlier[-1].fit, rows, options, everywhere=everywhere)
    fit = without_false_detuning(without_false_damping(fit, signal, options), options)
    return noise.with_readout_offset(with_level_noise(fit, options), options)


def _scans_everything(rows: Rows, last: RoundFit) -> bool:
    lacks_peaks = len(last.reported) < (last.options.n_eigenvalues or 0)
    return tracking.scans_everything(rows, last.options, lacks_peaks=lacks_peaks)


def _is_searched_afresh(depth: float, earlier: tuple[RoundFit, ...]) -> bool:
    return not earlier or depth < _FRESH_SEARCH * earlier[0].depth
