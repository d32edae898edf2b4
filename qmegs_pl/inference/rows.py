"""A signal in the form that the likelihood needs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._checks import Array
from ..signal import Signal, distinct_circuits

# In an experiment that deepened to a precision, no octave of time counts for more than this many
# times the shot density of the deepest. Shallow rounds see a peak together with the tail around
# it, which no number of shots averages away, and they hold little information on its energy.
_DENSITY_CAP = 6.0
# An adaptive experiment's deep rows say little of weights, so its shallow ones cannot fade so far.
# Below this share of the longest time they get this trust, which a clump of tail does not survive.
_SHALLOW, _SHALLOW_TRUST = 0.1, 0.25
# Rows trusted less than this change no digit of the fit, and would slow it.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class Rows:
    """The distinct circuits of a signal that have time > 0, with their shots pooled.

    Equal circuits share one error from the unmodelled tail, so they must count as one row. Time 0
    is left out: it says nothing of energies, and the whole tail adds up there.

    Attributes:
        inverse_shots: 1 / shots, and 0 where the noise is unknown or absent.
        trust: A factor of at most 1 on each row's weight in the fit.
        offsets: Two columns: how a readout offset enters the row if the outcomes of negative times
            were conjugated, and how it enters if they were not.
        index: For each of the signal's rows, its row here.
        share: For each of the signal's rows, its signed share of that row's mean.
    """

    times: Array
    phases: Array
    inverse_shots: Array
    means: Array
    trust: Array
    offsets: Array
    index: Array
    share: Array

    @classmethod
    def of(cls, signal: Signal) -> Rows:
        times, phases, index, sign = distinct_circuits(signal.times, signal.phases)
        single = signal.shots == 1
        # A single shot gives ±1. Other values were made some other way, with unknown noise.
        shots = np.where(single & (np.abs(np.abs(signal.means) - 1) > 1e-6), 0, signal.shots)
        exact = np.bincount(index, shots == 0) > 0
        counts = np.where(exact[index], shots == 0, shots)
        total = np.bincount(index, counts)
        share = sign * counts / total[index]
        trust = np.ones(times.size)
        if signal.rounds.any() and signal.precision:
            trust = _fading(times, total)
        elif signal.rounds.any():
            trust[times < _SHALLOW * times[-1]] = _SHALLOW_TRUST
        kept = (times > 0) & (trust > _NEGLIGIBLE)
        return cls(
            times=times[kept],
            phases=phases[kept],
            inverse_shots=np.where(exact, 0.0, 1 / total)[kept],
            means=np.bincount(index, share * signal.means)[kept],
            trust=trust[kept],
            offsets=np.column_stack([np.ones(times.size), np.bincount(index, share)])[kept],
            index=np.maximum(np.cumsum(kept) - 1, 0)[index],
            share=share * kept[index],
        )

    def __len__(self) -> int:
        return self.times.size

    @property
    def t_max(self) -> float:
        return float(self.times[-1])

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


def _fading(times: Array, shots: Array) -> Array:
    """Each row's trust, such that no octave exceeds the density cap."""
    octave = np.floor(np.log2(times[-1] / np.where(times > 0, times, times[-1]))).astype(int)
    density = np.bincount(octave, shots * (times > 0)) * 2.0 ** np.arange(octave.max() + 1)
    return (1 / np.maximum(density / (_DENSITY_CAP * density[0]), 1))[octave]
