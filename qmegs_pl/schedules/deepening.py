"""What the deepening schedules share: measure a round, refit, and see what is known."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from .._checks import Array
from ..execution.experiment import Experiment
from ..execution.runner import Runner
from ..inference.clusters import Cluster
from ..inference.design import most_informative
from ..inference.model import DAMPING
from ..inference.multiplets import MultipletReader
from ..inference.noise import wald_z
from ..inference.peaks import PeakReader
from ..inference.steps import at_step
from ..inference.thresholds import Z_POSITIVE
from ..inference.tracking import Track
from ..round import Known, Round
from ..signal import Signal, both_quadratures, mean_signal
from .settings import Settings

#: The most by which a round is deeper than the last, and the same where that needs care.
GROWTH, WARY_GROWTH = 4.0, 2.5
#: The fewest and the most points in the grid of a first round, which spans the window.
SURVEY_GRID = (60.0, 4000.0)
# Chosen rows lie in this top part of the depth, and there are this many candidates for each.
_BAND = 0.96
_CANDIDATES = 12
# The band also spans this many beats of the closest peaks, so that it holds every relative phase.
_BEATS = 2
# With many shots a row, a faint level of the tail can outweigh the noise. Times then spread down to
# this share of the depth, and their phases are chosen only if they span this many beats.
_WIDE, _FEW_BEATS = 0.3, 30
# Rows past this many are repeats, which keeps the choice quick.
_MAX_CHOSEN = 1000
# Aligned rows lie this many radians aside, to tell a wrong phase from a lost weight.
_ASIDE = 0.25
# A peak that is about to split also looks damped. Only this many e-folds stop a run.
_FADED = 2.5
# Times of this many times 1 / precision show a lower level that is about ten precisions away. A
# light one needs many shots, so closer than that it is left to the guard against doublets.
_LOOKED_BELOW = 0.5


def both_ways(times: Array, phases: Array, experiment: Experiment) -> tuple[Array, Array]:
    """The rows, with every other time run backwards if the device may be noisy."""
    if not experiment.reverses or (times < 0).any():
        return times, phases
    flipped = np.unique(times, return_inverse=True)[1] % 2 == 1
    # X and Y of the conjugate tell the same as X and Y, so only chosen phases change sign.
    chosen = flipped & (phases != 0) & (phases != np.pi / 2)
    return np.where(flipped, -times, times), np.where(chosen, -phases, phases)


class Refused(Exception):
    """A budget or a device's limit forbids the next round. The rounds so far still count."""


class Leader(Protocol):
    """Peaks that another experiment has found already."""

    @property
    def reader(self) -> PeakReader: ...
    @property
    def followed(self) -> list[Cluster]: ...
    @property
    def depth(self) -> float: ...


class Deepening:
    """A deepening experiment's state after its latest round.

    Attributes:
        reader: The peaks of the fit so far.
        leader: The peaks that this one follows, if any, such as those of a longer Trotter step.
    """

    def __init__(
        self, runner: Runner, settings: Settings, first: Round, leader: Leader | None = None
    ) -> None:
        self.runner, self.settings, self.leader = runner, settings, leader
        self.known, self.step = first.known, first.known.get("steps", 0.0)
        self._take(runner.measure(first), None)

    def measure(self, coming: Round) -> None:
        self._take(self.runner.measure(coming), self.track)

    def _take(self, signal: Signal, track: Track | None) -> None:
        self._whole, signal = signal, mean_signal(at_step(signal, self.step))
        self.scope = self.settings.scope(signal)
        self.track: Track = track if track and track.scope == self.scope else Track(self.scope)
        self.fit = self.track.fit(signal)
        self.reader = PeakReader(signal, self.fit, self.scope, 0.0, self.track.searched)

    def propose(self, times: Array, phases: Array, shots: int) -> Round:
        times, phases = both_ways(times, phases, self.runner.experiment)
        known = self.known | Known(depth=float(np.abs(times).max()))
        try:
            return self.runner.propose(times, phases, shots, known)
        except ValueError as error:
            raise Refused(str(error)) from error

    @property
    def depth(self) -> float:
        return self.fit.rows.t_max

    @property
    def followed(self) -> list[Cluster]:
        """The peaks that are to be reported, or that still might be."""
        clusters = self.reader.clusters
        if self.leader:
            partners = map(self.reader.nearest, self.leader.followed)
            return list({id(each): each for each in partners if each}.values())
        if self.scope.n_eigenvalues is not None:
            return self.reader.dominant()
        return [c for c in clusters if c.weight + c.weight_stderr >= self.scope.min_weight]

    @property
    def matched(self) -> bool:
        """Whether each of the leader's peaks has been found again beyond doubt."""
        leader = self.leader
        return not leader or self.reader.partners(leader.reader, leader.followed) is not None

    @property
    def resolving_depth(self) -> float:
        """The depth at which the leader's peaks stand clear of the neighbours that it has seen.

        For the lowest levels, it is the depth down to which each round looks below them.
        """
        if not self.leader:
            return self.scope.lowest * _LOOKED_BELOW / (self.settings.precision or np.inf)
        leader = self.leader
        gaps = [
            abs(a.energy - b.energy)
            for a in leader.followed
            for b in leader.reader.every
            if a is not b
        ]
        return leader.depth * min(leader.reader.fit.lobe / min(gaps, default=np.inf), 1)

    @property
    def counted(self) -> bool:
        """Whether as many peaks have been found as the user asked for."""
        return len(self.followed) == self.scope.n_eigenvalues

    @property
    def unresolved(self) -> bool:
        """Whether a peak is known to be wide, or must be since too few have been found."""
        followed = self.followed
        return len(followed) < (self.scope.n_eigenvalues or 0) or any(
            c.members.size > 1 for c in followed
        )

    def joint_width(self) -> float:
        """With several states, the widest half-width of their joint fit that shots can narrow."""
        peaks = [peak for peak, _ in MultipletReader(self._whole, self.reader).found()]
        widths = (p.errors["shots"] + (not p.flags) * p.errors.get("neighbours", 0) for p in peaks)
        return max(widths, default=0.0)

    def coherence_time(self) -> float:
        """The time past which damping makes shots a waste."""
        rate = self.fit.model.rate
        if rate * self.depth < 0.5 and wald_z(self.fit, DAMPING) <= Z_POSITIVE:
            return np.inf
        # More shots show whether two peaks decay alike. A lone one must be followed until
        # a Gaussian would have faded, by when a beat has come back.
        return (_FADED**0.5 if self.may_beat and len(self.followed) == 1 else 1) / rate

    @property
    def may_beat(self) -> bool:
        """Whether what is fitted as damping could be the beat of a doublet."""
        return any(map(self.reader.may_beat, self.followed))

    def ignores_damping(self) -> bool:
        # A few shallow shots of a rich spectrum can look damped. The leader has shown otherwise,
        # unless noise grows with the gates.
        if self.leader and not self.runner.experiment.reverses:
            return False
        return self.track.faulty(self.reader.signal, _FADED) is not None

    def pairs(self, n: int, low: float, high: float) -> tuple[Array, Array]:
        """X, Y pairs at n times, one at random in each equal part of (low, high].

        Such rows need no knowledge of phases, and show a wrong fringe or a split as lost weight.
        """
        fractions = (np.arange(n) + self.runner.generator().random(n)) / n
        times = low + (high - low) * np.append(fractions[:-1], 1.0)
        return both_quadratures(self._allowed(times, high))

    def chosen(self, n: int, depth: float, shots: int) -> tuple[Array, Array]:
        """The n most informative rows near a depth, or pairs where choosing would be unsafe.

        Chosen rows repeat with the beat of the closest peaks. Over only a few beats, a level of the
        tail stays in step with them, and shifts the peaks where random rows would see it as noise.
        """
        followed, fit = self.followed, self.fit
        closest = np.diff(np.sort([peak.energy for peak in followed])).min(
            initial=self.scope.width / 10
        )
        beats = closest * depth / (2 * np.pi)
        if not self.runner.experiment.any_phase or not followed or beats < _FEW_BEATS:
            return self.pairs(max(n // 2, 1), _WIDE * depth, depth)
        # One peak needs no choice of times, and with many shots a row it would not be safe.
        low, candidates = _WIDE if shots > 1 else 2 * _WIDE, 1
        if shots == 1 and len(followed) > 1:
            low, candidates = float(np.clip(1 - _BEATS / beats, _WIDE, _BAND)), _CANDIDATES
        distinct = min(n, _MAX_CHOSEN)
        times = self.runner.generator(2).uniform(low * depth, depth, candidates * distinct)
        rows = most_informative(
            fit, followed, self._allowed(times, depth), distinct, shots * n // distinct
        )
        return np.resize(rows[0], n), np.resize(rows[1], n)

    def aligned(self, peak: Cluster, n: int, depth: float) -> tuple[Array, Array]:
        """Rows at n times near the phase at which a peak's mean is 1, to either side in turn."""
        times = self.pairs(n, _WIDE * depth, depth)[0][::2]
        return times, (-peak.energy * times + _ASIDE * (-1) ** np.arange(n)) % (2 * np.pi)

    def _allowed(self, times: Array, high: float) -> Array:
        if self.runner.experiment.integer_times:
            return np.clip(np.ceil(times), 1, max(np.floor(high), 1))
        return np.clip(times, 1e-9 * high, high)
