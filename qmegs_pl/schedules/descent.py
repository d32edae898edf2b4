"""Takes the peaks of a survey deeper, round by round, until their intervals are narrow enough.

Each round is up to four times deeper than the last, with just the shots that the lightest peak of
interest needs. At a cap on the depth, rounds add shots instead.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from .._checks import Array
from ..execution.bill import limits_shots
from ..inference.below import ruled_out
from ..inference.clusters import Cluster
from ..inference.peaks import quantile
from ..inference.thresholds import Z_STRICT
from .deepening import GROWTH, WARY_GROWTH, Deepening, Refused
from .sizes import LIGHTEST, MOST_TIMES, SIGNAL_TO_NOISE, TRIES, split, times_needed
from .watch import Watch

# With a smaller growth the earlier rounds help more, so less is needed for the same safety.
_WARY = (WARY_GROWTH, Z_STRICT)
# Aim this much past the precision, since one more round costs more than the margin.
_MARGIN = 1.1
# Without a budget that limits them, a run at a capped depth stops at this many shots.
_SHOT_LIMIT, _PAID_SHOT_LIMIT = 1e12, 1e7
# Where nearby levels could move a peak by this many standard errors, more shots mostly find more
# levels, and the interval hardly narrows.
_HEMMED_IN = 10
_MAX_ROUNDS = 120
# Two levels stand clear of each other at this distance times the depth.
_RESOLVED = 8.0


class Descent:
    """The rounds that follow a survey at one Trotter step.

    Args:
        cap: The longest time that may be run.
        guard: Whether to rule out doublets, which a leader's own rounds may have done already.
    """

    def __init__(self, rounds: Deepening, cap: float, guard: bool) -> None:
        self.rounds, self.cap, self._guard, self._watch = rounds, cap, guard, Watch(rounds)

    @property
    def top(self) -> float:
        return min(self.cap, self.rounds.coherence_time())

    @property
    def capped(self) -> bool:
        return self.rounds.depth > 0.9 * self.top

    @property
    def guarded(self) -> bool:
        """Whether doublets are to be ruled out. Only depth can do that."""
        return self._guard and not self.capped

    def widest(self) -> float:
        """The widest half-width that further rounds can narrow."""
        return max(map(self._width, self.rounds.followed), default=0.0)

    def reach(self, target: float) -> None:
        """Measure until every half-width is within the target.

        Raises:
            Refused: If a limit, or the signal itself, makes that impossible.
        """
        rounds, again = self.rounds, True
        while len(rounds.runner.rounds) < _MAX_ROUNDS and rounds.followed:
            shallow = not self.capped and _MARGIN * rounds.depth < rounds.resolving_depth
            widest = self.widest()
            # The states' mean signal is quicker to fit, but the joint fit has the last word.
            if rounds.runner.root.n_states > 1 and (widest <= target or self.capped):
                widest = rounds.joint_width()
            if widest <= target and not shallow:
                return
            if rounds.ignores_damping():
                raise Refused("The signal has died away.")
            if self.capped:
                _add_shots(rounds, min(rounds.depth, self.top), _MARGIN * widest / target)
                continue
            # A peak that is just too wide is first given one more look at the same depth.
            again = self._watch.active and widest < _MARGIN**3 * target and not again
            if not again:
                self._deeper(target, widest)
            self._watch.look()

    @property
    def _looks_below(self) -> bool:
        """Whether the next round must show any level of ``min_weight`` below the peaks."""
        rounds = self.rounds
        return not rounds.leader and _MARGIN * rounds.depth < rounds.resolving_depth

    def _clear_below(self, n: float) -> None:
        """Add rounds of n shots until what this depth can resolve is either found or ruled out."""
        rounds = self.rounds
        scope = replace(rounds.scope, min_weight=max(rounds.scope.min_weight, LIGHTEST))
        for _ in range(TRIES // 2):
            energies = np.array([scope.wrap(peak.energy) for peak in rounds.followed])
            if not energies.size:
                return
            weight, gap = ruled_out(rounds.track.fits, scope, energies)
            if weight <= scope.min_weight and gap < _RESOLVED / rounds.depth:
                return
            self._measure(n, rounds.depth)

    def _measure(self, n: float, depth: float) -> None:
        rounds = self.rounds
        n_times, shots = split(rounds.runner, rounds.settings, n, times_needed(rounds, n))
        rounds.measure(rounds.propose(*rounds.pairs(n_times, depth / GROWTH, depth), shots))

    def _width(self, peak: Cluster) -> float:
        reader = self.rounds.reader
        if self.guarded or self.rounds.may_beat:
            return sum(reader.account(peak, self.guarded).values()) + abs(reader.rival(peak) or 0)
        shots = reader.account(peak, False)["shots"]
        return shots + (0 if peak.members.size > 1 else reader.crowding(peak))

    def _deeper(self, target: float, widest: float) -> None:
        rounds, depth = self.rounds, self.rounds.depth
        # A peak lighter than the tail is dear to follow, and is often a clump of the tail that
        # falls apart a little deeper. Smaller steps find that out sooner, and need fewer shots.
        weights = [peak.weight for peak in (rounds.leader or rounds).followed]
        growth, clear = _WARY if min(weights) < 1 - sum(weights) else (GROWTH, SIGNAL_TO_NOISE)
        if rounds.settings.decay:
            # A Gaussian damping too faint to see at one depth leaves nothing at four times that.
            growth = WARY_GROWTH
        # A count says nothing of a lower level, nor of the eigenvectors in a level.
        counted = rounds.counted and not rounds.scope.lowest and rounds.runner.root.n_states == 1
        if self.guarded and not (counted or self._watch.active):
            # A round must also show a partner that splits from a peak.
            floor = 2 * rounds.scope.min_weight
            weights += [max(rounds.reader.share(p) * p.weight, floor) for p in rounds.followed]
        n = 2 * (clear / max(min(weights), LIGHTEST)) ** 2
        if looks := self._looks_below:
            n = max(n, 2 * (Z_STRICT / max(rounds.scope.min_weight, LIGHTEST)) ** 2)
        goal = _MARGIN * self._width_at_unit_depth(n) / target
        if goal < 1.3 * depth or not rounds.settings.shots:
            goal = depth * max(_MARGIN * widest / target, 1.3)
        goal = rounds.resolving_depth if looks else max(goal, rounds.resolving_depth)
        # A damping that is not yet clear is approached with care.
        goal = min(goal, self.top, max(1 / (rounds.fit.model.rate or 1e-300), 1.5 * depth))
        steps = max(math.ceil(math.log(goal / depth) / math.log(growth) - 0.1), 1)
        deeper = min(depth * (goal / depth) ** (1 / steps) * (1 + 1e-12), self.top)
        if deeper >= goal and deeper < 1.5 * depth and not looks:
            # The last round still fixes the fringe here, so this one need only make up the rest.
            n *= np.clip(2 * (1 - (target / widest / _MARGIN) ** 2), 0.3, 1)
        self._measure(n, deeper)
        if looks:
            self._clear_below(n)

    def _width_at_unit_depth(self, n: float) -> float:
        """The widest half-width that a round of n shots would leave, times its depth.

        For its times, the root mean square is 0.66 of the depth, and t² varies by 0.35 of its
        square. A watch's rows halve the error of a peak's variance.
        """
        rounds, widths = self.rounds, []
        errors, one_sided = quantile(rounds.fit, rounds.scope), ndtri(rounds.scope.confidence)
        for peak in rounds.followed:
            # A shot of a heavy peak has less variance where its slope is less.
            signal = peak.weight * np.sqrt(n / (1 + np.sqrt(1 - min(peak.weight, 0.98) ** 2)))
            hidden = (1 / rounds.reader.share(peak) - 1) * one_sided / (0.35 * signal)
            hidden *= self.guarded / (2 if self._watch.active else 1)
            shots = errors / (0.66 * signal)
            # The two errors are independent, so the interval is short of their sum.
            widths.append(max(shots, shots / 2 + np.sqrt(hidden)))
        return float(max(widths))


def _add_shots(rounds: Deepening, depth: float, shrink: float) -> None:
    """A round at the same depth that cuts the errors by a factor."""
    runner, settings, fit = rounds.runner, rounds.settings, rounds.fit
    information = (fit.row_weights * fit.envelope**2) @ fit.rows.times**2
    fading = fit.model.envelope(depth)
    n = (shrink**2 - 1) * information / (0.58 * depth * fading) ** 2
    limit = _PAID_SHOT_LIMIT if runner.experiment.paid else _SHOT_LIMIT
    # A tail too rich to be modelled is noise that only more distinct times can average away.
    useful = 4 * MOST_TIMES / max(fit.tail[0], 1e-300)
    reader = rounds.reader
    single = [peak for peak in rounds.followed if peak.members.size == 1]
    if any(reader.crowding(peak) > _HEMMED_IN * peak.stderr for peak in single):
        raise Refused("At this depth nearby levels limit the accuracy, whatever the shots.")
    if len(fit.rows) > 8 * MOST_TIMES and (n > useful or not settings.shots):
        raise Refused("At this depth the tail limits the accuracy, whatever the shots.")
    if not settings.shots:
        rows, shots = rounds.pairs(min(len(fit.rows), MOST_TIMES), 0, depth), 0
    elif n > limit and not rounds.may_beat and not limits_shots(runner.options.budget):
        raise Refused(
            f"At times up to {depth:.3g} the precision needs about {n:.1e} more shots, past the "
            f"limit of {limit:.0e} for a run without a budget of shots."
        )
    else:
        # Small steps let the fit take in each weak peak of the tail as it emerges from the noise.
        n = min(n, useful, (1 if rounds.may_beat else 30) * reader.signal.cost.n_shots)
        rows, shots = _largest_affordable(rounds, depth, n)
    rounds.measure(rounds.propose(*rows, shots))


def _largest_affordable(
    rounds: Deepening, depth: float, n: float
) -> tuple[tuple[Array, Array], int]:
    for share in 0.5 ** np.arange(6):
        n_times, shots = split(
            rounds.runner, rounds.settings, share * n, times_needed(rounds, share * n)
        )
        rows = rounds.pairs(n_times, 0, depth)
        try:
            rounds.propose(*rows, shots)
        except Refused:
            continue
        break
    return rows, shots
