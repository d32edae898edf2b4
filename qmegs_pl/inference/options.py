"""What a fit is asked to look for, and over which energies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._checks import Array, Window
from .._fourier import on_grid
from ..signal import Signal, hull
from .filtered_search import MAX_GRID, filter_coefficients

# Times count as evenly spaced if they are this close, in spacings, to a lattice. Files round them.
_LATTICE_TOLERANCE = 0.02
# Fewer times than this can sit near a lattice by chance.
_LATTICE_POINTS = 6
# Data with no bounds is searched over this many periods of an even grid with as many times, so
# that the aliases of a nearly even grid are seen.
_PERIODS_SEARCHED = 8
# A grid that takes milliseconds to scan.
_QUICK_GRID = 2**18
# A grid that takes seconds. Past it, levels outside the window are left to act as noise.
_MODELLED_GRID = 2**24


@dataclass(frozen=True)
class EnergyRanges:
    """Where levels are sought.

    Attributes:
        window: The energies that may be reported.
        modelled: The energies that are fitted. A level outside the window still moves those inside.
        period: The period of energy, if all times are multiples of one spacing.
        prior: Where levels are expected, if nothing bounds the spectrum: the user's window, or the
            paper's (-π, π). It is searched first.
    """

    window: Window
    modelled: Window
    period: float | None = None
    prior: Window | None = None

    @staticmethod
    def of(signal: Signal, window: Window | None) -> EnergyRanges:
        """The ranges for a signal, and for the user's window if there is one."""
        period = aliasing_period(signal.times)
        if signal.integer_times:
            period = period or 2 * np.pi
            half = np.pi
        else:
            half = period / 2 if period else _largest_energy(signal)
        bounds = signal.bounds or signal.window
        window = window or signal.window
        if window is None:
            prior = np.pi if period is None and _in_usual_units(signal, half) else half
            half = max(half, prior)
            return EnergyRanges((-half, half), (-half, half), period, (-prior, prior))
        centre = sum(window) / 2
        modelled = hull(window, bounds or (centre - half, centre + half)) or window
        first_depth = np.abs(signal.times[signal.rounds == signal.rounds.min()]).max()
        if (modelled[1] - modelled[0]) * first_depth > _MODELLED_GRID:
            modelled = window
        return EnergyRanges(window, modelled, period, None if bounds else window)

    @property
    def width(self) -> float:
        """The size of the modelled range, within one period."""
        return min(self.modelled[1] - self.modelled[0], self.period or np.inf)

    @property
    def expected(self) -> Window:
        """Where a peak that is to be reported is expected, within one period."""
        low, high = self.prior or self.window
        centre = (low + high) / 2
        half = min(high - centre, (self.period or np.inf) / 2)
        return centre - half, centre + half

    def trial_range(self, energy: float, searched: float) -> float:
        """How much of a searched range counts against a peak's significance.

        One inside the prior was found by the search of the prior alone.
        """
        low, high = self.prior or (0.0, 0.0)
        return min(searched, high - low) if low < self.wrap(energy) < high else searched

    def edge_distance(self, energy: float) -> float:
        """How far inside the window an energy lies. It is negative outside."""
        low, high = self.window
        if self.period is not None and high - low >= self.period * (1 - 1e-9):
            return np.inf
        return min(self.wrap(energy) - low, high - self.wrap(energy))

    def difference(self, energies: Array | float, others: Array | float) -> Array:
        """energies - others, by the shorter way if energy is periodic."""
        apart = np.subtract(energies, others)
        if self.period is None:
            return apart
        return apart - self.period * np.round(apart / self.period)

    def wrap(self, energy: float) -> float:
        """The image of an energy in the period that is centred on the window."""
        if self.period is None:
            return energy
        low = sum(self.window) / 2 - self.period / 2
        return energy if low <= energy < low + self.period else low + (energy - low) % self.period

    def images(self, energies: list[float]) -> Array:
        """The energies, with their copies one period to either side."""
        shifts = [0.0] if self.period is None else self.period * np.arange(-1, 2)
        return np.add.outer(np.array(energies), shifts).ravel()

    def search_window(self, margin: float) -> Window:
        """The modelled range with a margin, for the side lobes of a peak just outside it."""
        low = self.modelled[0] - margin
        high = self.modelled[1] + margin
        if self.period is None or high - low < self.period:
            return low, high
        centre = sum(self.window) / 2
        return centre - self.period / 2, centre + self.period / 2

    def windows_around(self, energies: Array, reach: float) -> list[Window]:
        """Disjoint windows that hold everything within reach of the energies."""
        low, high = self.search_window(reach)
        if 2 * reach * energies.size >= high - low:
            return [(low, high)]
        windows: list[Window] = []
        for energy in np.sort(energies):
            overlaps = windows and windows[-1][1] > energy - reach
            start = windows.pop()[0] if overlaps else energy - reach
            windows.append((start, energy + reach))
        return windows


@dataclass(frozen=True)
class FitOptions(EnergyRanges):
    """The ranges, and what the user asks of a fit. The fields are as in `QMEGS`.

    Attributes:
        lowest: Whether ``n_eigenvalues`` counts the lowest peaks, and not the heaviest.
        ideal: Whether the source is known to have no noise but its shots.
    """

    n_eigenvalues: int | None = None
    min_weight: float = 0.05
    decay: bool = False
    confidence: float = 0.95
    lowest: bool = False
    gap: float | None = None
    ideal: bool = False


def _largest_energy(signal: Signal) -> float:
    """The largest energy worth searching for: by the number of times, or by the shortest ones."""
    t_max = signal.cost.t_max or 1.0
    distinct = np.unique(np.abs(signal.times[signal.times != 0]))
    by_count = _PERIODS_SEARCHED * np.pi * max(distinct.size, 1)
    by_shortest = np.pi * t_max / np.quantile(distinct, 0.1) if distinct.size else 0.0
    return max(by_count, min(by_shortest, _QUICK_GRID)) / t_max


def _in_usual_units(signal: Signal, half: float) -> bool:
    """Whether the paper's (-π, π) is worth searching, beside the ±half that the times suggest."""
    t_max = signal.cost.t_max
    if np.pi * t_max < _QUICK_GRID or np.pi * t_max > MAX_GRID / 10:
        return 1 < np.pi * t_max < _QUICK_GRID
    # So slow a search is spared if the narrow range already holds a peak far above the noise.
    terms = filter_coefficients(signal)
    heights = on_grid(signal.times, terms, -half, 1 / t_max, int(2 * half * t_max), accuracy=1e-2)
    return bool(np.abs(heights).max() < 4 * np.linalg.norm(terms))


def aliasing_period(times: Array) -> float | None:
    """2π / spacing if the times lie on a lattice, through 0 or not. Otherwise None."""
    return _period(np.abs(times)) or _period(times - times.min())


def _period(times: Array) -> float | None:
    points = np.unique(times[times != 0])
    if points.size < _LATTICE_POINTS:
        return None
    gaps = np.diff(points, prepend=0)
    gaps = gaps[gaps > 1e-9 * points[-1]]
    smallest = gaps[gaps < 1.1 * gaps.min()].mean()
    # Multiples are counted gap by gap, since a rounded spacing drifts over many points.
    multiples = np.cumsum(np.round(np.diff(points, prepend=0) / smallest))
    spacing = multiples @ points / (multiples @ multiples)
    if np.abs(points / spacing - multiples).max() > _LATTICE_TOLERANCE:
        return None
    return float(2 * np.pi / spacing)
