"""A signal in the form that the likelihood needs. A *row* is one circuit's time, phase and mean."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._checks import Array
from ..signal import Signal, distinct_circuits

# In a run that deepened, no octave of time counts for more than this many times the shot density
# of the latest. Shallow rounds see a peak together with the tail around it, which no number of
# shots averages away, and they hold little information on its energy. Tuned on dense tails.
_DENSITY_CAP = 6.0
# The adaptive schedule's deep rows say little of weights, so its shallow rows cannot be tapered so
# far. Those below this share of the longest time get this taper. Tuned on the paper's Ising case.
_SHALLOW_SHARE = 0.1
_SHALLOW_TAPER = 0.25
# Rows with a smaller taper change no digit of the fit, and would slow it.
_NEGLIGIBLE_TAPER = 1e-3
# Times of both signs can tell a detuning from an energy if each sign holds this share of Σ t².
_TWO_SIDED_SHARE = 0.25
#: With fewer rows than this, one level can hide or mimic another that is far from it.
FEW_ROWS = 400


@dataclass(frozen=True)
class Rows:
    """The distinct circuits of a signal that have time > 0, with their shots pooled.

    Equal circuits share one error from the unmodelled tail, so they must count as one row. Time 0
    is left out: it says nothing of energies, and the whole tail adds up there.

    Attributes:
        inverse_shots: 1 / shots, and 0 where the noise is unknown or absent.
        truncation: How far each exact mean may be off, because a tensor network was cut.
        taper: A factor of at most 1 on each row's weight in the fit.
        directions: 1 for a row that ran forwards in time, and -1 for one that may not have.
        reversed: Whether the rows of direction -1 are known to have run backwards.
        signs: The mean sign by which the outcomes were multiplied to bring the row to this form.
        index: For each of the signal's rows, its row here.
        share: For each of the signal's rows, its signed share of that row's mean.
    """

    times: Array
    phases: Array
    inverse_shots: Array
    means: Array
    truncation: Array
    taper: Array
    directions: Array
    reversed: bool
    signs: Array
    index: Array
    share: Array

    @classmethod
    def of(cls, signal: Signal, horizon: float = np.inf) -> Rows:
        """A signal's rows. No round is played down for the sake of times past the horizon."""
        backwards = _may_have_run_backwards(signal)
        times, phases, index, sign = distinct_circuits(signal.times, signal.phases, backwards)
        # A single shot gives ±1. Other values were made some other way, with unknown noise.
        rescaled = (signal.shots == 1) & (np.abs(np.abs(signal.means) - 1) > 1e-6)
        shots = np.where(rescaled, 0, signal.shots)
        exact = np.bincount(index, shots == 0) > 0
        counts = np.where(exact[index], shots == 0, shots)
        pooled = np.bincount(index, counts)
        share = sign * counts / pooled[index]
        taper = _taper(signal, times, phases, pooled, horizon)
        unmeasured = _lacks_y(signal) & (phases == np.pi / 2)
        kept = (times > 0) & (taper > _NEGLIGIBLE_TAPER) & ~unmeasured
        return cls(
            times=times[kept],
            phases=phases[kept],
            inverse_shots=np.where(exact, 0.0, 1 / pooled)[kept],
            means=np.bincount(index, share * signal.means)[kept],
            truncation=np.bincount(index, np.abs(share) * signal.truncation)[kept],
            taper=taper[kept],
            directions=np.where(np.bincount(index, backwards), -1.0, 1.0)[kept],
            reversed=bool(signal.backwards.any()),
            signs=np.bincount(index, share)[kept],
            index=np.maximum(np.cumsum(kept) - 1, 0)[index],
            share=share * kept[index],
        )

    def __len__(self) -> int:
        return self.times.size

    @property
    def t_max(self) -> float:
        return float(self.times[-1])

    @property
    def n_states(self) -> int:
        return 1

    @property
    def two_sided(self) -> bool:
        """Whether time may have run both ways."""
        return bool(np.ptp(self.directions) > 0)

    @cached_property
    def replicates(self) -> Array:
        """How many rows see each one's tail: those of both directions, and of other states."""
        keys = self.times + 1j * self.phases
        _, index, counts = np.unique(keys, return_inverse=True, return_counts=True)
        return counts[index]

    @cached_property
    def noise_terms(self) -> dict[str, Array]:
        """Each noise parameter that these rows could show, and how it grows from row to row.

        A phase offset is even in time, so with both directions it cannot pass for an energy.
        """
        ones = np.ones(len(self))
        terms = {"rate": self.times, "gauss": self.times**2, "offset": ones}
        if np.ptp(self.signs) > 0:
            terms["flipped offset"] = self.signs
        if not (self.two_sided and self.reversed):
            terms["phase"] = ones
        if self.two_sided:
            terms["even phase"] = self.directions
            terms["detuning"] = self.directions * self.times
        return terms

    @cached_property
    def may_alias(self) -> bool:
        """Whether one energy could mimic a far one. Many X, Y pairs at random times rule it out."""
        gaps = np.diff(np.unique(self.times))
        if not self.balanced or 2 * gaps.size < FEW_ROWS or self.times[0] > self.t_max / 10:
            return True
        # Random gaps spread widely about their median, and those of a jittered grid do not.
        return bool(np.quantile(gaps, 0.1) > np.median(gaps) / 3)

    @cached_property
    def balanced(self) -> bool:
        """Whether each time has both quadratures alike, so that all energies are seen equally."""
        if len(self) % 2:
            return False
        return bool(
            np.array_equal(self.times[::2], self.times[1::2])
            and np.array_equal(self.inverse_shots[::2], self.inverse_shots[1::2])
            and np.abs(np.cos(self.phases[::2] - self.phases[1::2])).max() < 1e-6
        )


def _may_have_run_backwards(signal: Signal) -> Array:
    """The rows that are marked so. If none is, any of negative time could have."""
    if signal.backwards.any() or signal.merged.any():
        return signal.backwards
    negative = signal.times < 0
    information = np.maximum(signal.shots, 1) * (signal.times / signal.cost.t_max) ** 2
    share = information[negative].sum() / information.sum()
    # A run on an ideal device has negative times in its first rounds alone.
    one_sided = signal.rounds.any() and share < _TWO_SIDED_SHARE
    return signal.backwards if one_sided else negative


def _lacks_y(signal: Signal) -> bool:
    """Whether Y is 0 throughout, as real values padded with zeros are.

    Shots cannot give that. A simulator's exact means can, and they come with a window.
    """
    y_rows = (signal.phases == np.pi / 2) & (signal.times != 0)
    all_zero = 2 < y_rows.sum() < np.count_nonzero(signal.times) and not signal.means[y_rows].any()
    return bool(all_zero and (signal.shots.any() or signal.window is None))


def _taper(signal: Signal, times: Array, phases: Array, shots: Array, horizon: float) -> Array:
    """The factor on each distinct circuit's weight, which plays down a run's shallow rounds."""
    if not signal.rounds.any():
        return np.ones(times.size)
    if not signal.precision and (phases % (np.pi / 2)).any():
        return np.where(times < _SHALLOW_SHARE * times[-1], _SHALLOW_TAPER, 1.0)
    latest = np.abs(signal.times[signal.rounds == signal.rounds.max()]).max() or times[-1]
    # At least one row must count.
    latest = min(latest, times[min(int(times.searchsorted(horizon)), times.size - 1)])
    counted = (times > 0) & (times <= latest)
    octaves = np.floor(np.log2(latest / np.where(counted, times, latest))).astype(int)
    density = np.bincount(octaves, shots * counted) * 2.0 ** np.arange(octaves.max() + 1)
    return (1 / np.maximum(density / (_DENSITY_CAP * density[0]), 1))[octaves]
