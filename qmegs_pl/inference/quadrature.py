"""Sums over measured times that stand for the integral of a broadened spectrum.

With g(t) the normal density of standard deviation 1 / width, and weights p_m that sum to 1,

    a(E) = Σ p_m exp(-(E - E_m)² / 2·width²) = 2 ∫₀^∞ g(t)·Re(Z(t)·exp(iEt)) dt.

So a(E) is a share of the height of one line with all the weight, as are all the errors here.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import erf, erfc

from .. import _fourier
from .._checks import Array
from .readings import Readings, occurrence

#: So many widths from its centre, a line has fallen to 4e-6 of its height.
LINE_REACH = 5.0
# A sum over times up to T is scanned in steps of this over T, which miss at most 3% of a maximum.
_SCAN_STEP = 0.5
# A scan has at most this many energies, which take about a second.
_MOST_ENERGIES = 2**23
# The products of times and energies that are held at once: 16 MiB.
_CHUNK = 2**20
# The scatter of random times is sampled at this many energies.
_SAMPLED_ENERGIES = 32
# Fewer random times than this, counted by their weights, give no reliable variance.
_FEWEST_RANDOM_TIMES = 30
# The chance that times which are random are taken for evenly spaced ones.
_FALSE_ALARM = 1e-6
# Evenly spaced times give a line an alias of its full height. This much of one is never chance.
_SURE_ALIAS = 0.75
# The chance that a line's error is taken for a distortion. That only widens the error bars.
_FALSE_DISTORTION = 1e-3


def time_density(times: Array, width: float) -> Array:
    """2·g(t), whose integral over t ≥ 0 is 1."""
    return width * np.sqrt(2 / np.pi) * np.exp(-0.5 * (width * times) ** 2)


def cut_off_error(t_max: float, width: float) -> float:
    """The share of g(t) past the longest time, which is the most that leaving it out can add."""
    return float(erfc(width * t_max / np.sqrt(2)))


class Quadrature(ABC):
    """The estimate a(E) ≈ Σ c_j·Re(Z_j·exp(iEt_j)).

    Args:
        span: The greatest distance from a level at which a(E) will be asked for.
        periodic: Whether the times are whole, so that every line repeats after 2π.

    Attributes:
        weights: The c_j.
        cut_off: The most error from the times that are too long to have been measured.
    """

    weights: Array
    cut_off: float

    def __init__(self, readings: Readings, width: float, span: float, periodic: bool) -> None:
        self.readings = readings
        self.width = width
        self.span = span
        self._periodic = periodic

    def values(self, energies: Array) -> Array:
        return _fourier.at_points(self.readings.times, self._terms, energies).real

    @abstractmethod
    def stderr(self, energies: Array) -> Array:
        """The statistical standard error of `values`."""

    @property
    @abstractmethod
    def typical_stderr(self) -> float:
        """Its root mean square over all energies."""

    @abstractmethod
    def bias(self, distances: Array | float) -> Array:
        """The most error that the times leave beside `stderr`, if no level is farther off."""

    def scan(self, low: float, high: float) -> tuple[Array, Array]:
        """Energies that lie close enough to show every extreme, and `values` there."""
        return self._scan(self._terms, low, high)

    @cached_property
    def _terms(self) -> Array:
        return self.weights * self.readings.values

    @cached_property
    def _line_errors(self) -> tuple[Array, Array]:
        """Distances from a lone line that is measured exactly, and its error at each."""
        distances, line = self._scan(self.weights + 0j, 0.0, self.span)
        n_images = int(np.ceil(self.width)) + 1 if self._periodic else 0
        for image in 2 * np.pi * np.arange(-n_images, n_images + 1):
            line -= np.exp(-0.5 * ((distances - image) / self.width) ** 2)
        return distances, np.abs(line)

    def _scan(self, terms: Array, low: float, high: float) -> tuple[Array, Array]:
        times = self.readings.times
        step = _SCAN_STEP / max(times[-1], 1 / self.width)
        size = int(min((high - low) / step + 2, _MOST_ENERGIES))
        step = min(step, (high - low) / (size - 1))
        energies = low + step * np.arange(size)
        parts = [
            _fourier.on_grid(times, terms, part[0], step, part.size, accuracy=1e-8).real
            for part in np.split(energies, range(_CHUNK, size, _CHUNK))
        ]
        return energies, np.concatenate(parts)


class Trapezoid(Quadrature):
    """The trapezoid rule, for times so close that no line has an alias nearby.

    On an even grid it is then exact but for the cut-off, so only the shots are noise. On any other
    times, `bias` says how far it is from that.
    """

    def __init__(self, readings: Readings, width: float, span: float, periodic: bool) -> None:
        super().__init__(readings, width, span, periodic)
        times = readings.times
        cells = _cells(times, 1)
        self.weights = cells * time_density(times, width)
        self.cut_off = cut_off_error(times[-1] + cells[-1] / 2, width)

    def stderr(self, energies: Array) -> Array:
        readings = self.readings
        squares = self.weights**2
        skewed = _fourier.at_points(2 * readings.times, squares * readings.skew, energies).real
        # Chance can lift an estimated variance past the most that ±1 outcomes have.
        most = squares @ readings.most_variance
        return np.sqrt(np.clip(squares @ readings.variance + skewed, 0, most))

    @cached_property
    def typical_stderr(self) -> float:
        return float(np.sqrt(self.weights**2 @ self.readings.variance))

    def bias(self, distances: Array | float) -> Array:
        scanned, errors = self._line_errors
        return np.asarray(np.interp(distances, scanned, np.maximum.accumulate(errors)))


class MonteCarlo(Quadrature):
    """Importance sampling, for random times of any smooth density.

    The density at each time is read from its nearest neighbours. A term's scatter about theirs
    holds both its shot noise and the chance of which times were drawn.
    """

    def __init__(self, readings: Readings, width: float, span: float, periodic: bool) -> None:
        super().__init__(readings, width, span, periodic)
        times = readings.times
        # More neighbours give steadier weights, and fewer follow the density more closely.
        self._neighbours = round(len(readings) ** (1 / 3))
        places = _spread(times) if periodic else times
        # In terms of g's own quantiles the integral has no weight, and Gaussian times are uniform.
        quantiles = erf(width * places / np.sqrt(2))
        cells = _cells(quantiles, self._neighbours)
        self.cut_off = float(max(1 - quantiles[-1] - cells[-1], 0))
        self.weights = cells * (1 - self.cut_off) / cells.sum()

    @cached_property
    def is_valid(self) -> bool:
        """Whether the times are many, and distort a line no more than random ones would."""
        squares = float(self.weights @ self.weights)
        if self.weights.sum() ** 2 < _FEWEST_RANDOM_TIMES * squares:
            return False
        _, errors = self._line_errors
        by_chance = np.sqrt(squares * np.log(errors.size / _FALSE_ALARM))
        return bool(errors.max() <= min(by_chance + self.cut_off, _SURE_ALIAS))

    def stderr(self, energies: Array) -> Array:
        return self._scatter(self.readings.values, energies)

    @cached_property
    def typical_stderr(self) -> float:
        energies = np.linspace(-self.span, self.span, _SAMPLED_ENERGIES)
        return float(np.sqrt(np.mean(self.stderr(energies) ** 2)))

    def bias(self, distances: Array | float) -> Array:
        return np.full(np.shape(distances), max(self.cut_off, self._distortion))

    @cached_property
    def _distortion(self) -> float:
        """A lone line's largest error that the scatter does not account for, or 0.

        A hole in the times leaves one, and so does a sudden change in their density.
        """
        distances, errors = self._line_errors
        ends = np.unique(np.geomspace(1, errors.size, _SAMPLED_ENERGIES).astype(int))
        worst = [start + errors[start:end].argmax() for start, end in pairwise([0, *ends])]
        stderrs = self._scatter(np.ones(len(self.readings)), distances[worst])
        z = np.sqrt(2 * np.log(errors.size / _FALSE_DISTORTION))
        unexplained = errors[worst] > z * stderrs + self.cut_off
        return float(errors[worst][unexplained].max(initial=0))

    def _scatter(self, values: Array, energies: Array) -> Array:
        """The standard error of the sum, if these were Z at the times."""
        times = self.readings.times
        size = 2 * self._neighbours + 1
        variances = np.empty(energies.size)
        chunk = max(1, _CHUNK // times.size)
        for start in range(0, energies.size, chunk):
            phases = np.outer(energies[start : start + chunk], times)
            terms = (values * np.exp(1j * phases)).real
            residuals = terms - uniform_filter1d(terms, size)
            variances[start : start + chunk] = residuals**2 @ self.weights**2
        # Each term is one of those in the mean that it is compared with.
        variances *= size / (size - 1)
        # The last term also stands for the longer times, of which no scatter can tell.
        return np.sqrt(variances + self.weights[-1] ** 2)


def _cells(times: Array, k: int) -> Array:
    """The stretch that each point stands for: the mean spacing up to its k-th neighbours."""
    before = -times[:k][::-1]
    after = 2 * times[-1] - times[-k - 1 : -1][::-1]
    extended = np.concatenate([before, times, after])
    return (extended[2 * k :] - extended[: -2 * k]) / (2 * k)


def _spread(times: Array) -> Array:
    """Whole times, with the repeats of each spread evenly over the half unit to either side."""
    _, index, counts = np.unique(times, return_inverse=True, return_counts=True)
    low = np.maximum(times - 0.5, 0)
    return low + (times + 0.5 - low) * (occurrence(times) + 0.5) / counts[index]
