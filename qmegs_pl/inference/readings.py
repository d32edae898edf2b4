"""Z(t) at each time that a signal measured at two phases or more, with its shot noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._checks import Array
from ..signal import Signal, distinct_circuits

# Beside rows with shots, an exact mean counts as this many.
_EXACT_SHOTS = 1e6
# Two phases fix Z(t) if the squared sine of their difference is at least this.
_INDEPENDENT = 0.1


@dataclass(frozen=True)
class Readings:
    """Estimates of Z(t) at ascending times t ≥ 0. Z(-t) is the conjugate, so it counts too.

    The shot noise of Re(Z·exp(iθ)) has the variance ``variance + Re(skew·exp(2iθ))``.

    Attributes:
        most_variance: The most that it can be at any θ, since a shot's is at most 1.
        truncation: How far each value may be off, because a tensor network was cut.
    """

    times: Array
    values: Array
    variance: Array
    skew: Array
    most_variance: Array
    truncation: Array

    def __len__(self) -> int:
        return self.times.size

    def __getitem__(self, kept: Array) -> Readings:
        return Readings(*(column[kept] for column in vars(self).values()))

    def with_origin(self) -> Readings:
        """The readings after Z(0) = 1, which needs no circuit."""
        columns = {name: np.append(0, column) for name, column in vars(self).items()}
        columns["values"][0] = 1
        return Readings(**columns)


def readings_of(signal: Signal, *, pooled: bool = True) -> Readings:
    """The least-squares Z(t) from rows with means Re(exp(-i·phase)·Z).

    A time with only one phase is left out, since it would mirror every line about some energy.

    Args:
        pooled: Whether the repeats of a time make one reading, or one each.
    """
    repeats = np.zeros(len(signal), int)
    if not pooled:
        repeats = occurrence(distinct_circuits(signal.times, signal.phases)[2])
    times, phases, circuit, signs = distinct_circuits(signal.times, signal.phases, entries=repeats)
    row_weights = np.where(signal.shots > 0, signal.shots, _EXACT_SHOTS)
    shots = np.bincount(circuit, row_weights)
    means = np.bincount(circuit, row_weights * signs * signal.means) / shots
    truncation = np.bincount(circuit, row_weights * signal.truncation) / shots
    most_variance = np.bincount(circuit, signal.shots) / shots**2
    # Our own rows at time 0 run no circuit, and hold the exact Z(0) = 1.
    most_variance[(times == 0) & np.isclose(means, np.cos(phases))] = 0
    # The unbiased variance of ±1 outcomes. One shot says nothing of its own.
    shot_variance = np.where(shots > 1, (1 - means**2) * shots / np.maximum(shots - 1, 1), 1)
    variance = most_variance * np.maximum(shot_variance, 0)

    repeat = np.bincount(circuit, repeats) / np.bincount(circuit)
    keys, reading = np.unique(times + 1j * repeat, return_inverse=True)

    def summed(values: Array) -> Array:
        return np.bincount(reading, values.real) + 1j * np.bincount(reading, values.imag)

    turns = np.exp(1j * phases)
    usable = 1 - np.abs(summed(turns**2) / np.bincount(reading)) ** 2 >= _INDEPENDENT
    # The normal equations are Σ n·exp(iφ)·mean = (total·Z + lopsided·conj(Z)) / 2.
    total = summed(shots).real
    lopsided = summed(shots * turns**2)
    determinant = np.where(usable, total**2 - np.abs(lopsided) ** 2, np.inf)
    gains = 2 * shots * (total[reading] * turns - lopsided[reading] / turns) / determinant[reading]
    most_skew = np.abs(summed(gains**2 * most_variance)) / 2
    return Readings(
        times=keys.real,
        values=summed(gains * means),
        variance=summed(np.abs(gains) ** 2 * variance).real / 2,
        skew=summed(gains**2 * variance) / 2,
        most_variance=summed(np.abs(gains) ** 2 * most_variance).real / 2 + most_skew,
        truncation=summed(np.abs(gains) * truncation).real,
    )[usable]


def occurrence(labels: Array) -> Array:
    """For each label, how many equal ones come before it."""
    order = np.argsort(labels, kind="stable")
    counts = np.empty(labels.size, int)
    counts[order] = np.arange(labels.size) - labels[order].searchsorted(labels[order])
    return counts
