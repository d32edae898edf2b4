"""What a fit is asked to look for, and where."""

from dataclasses import dataclass

import numpy as np

from .._checks import Array, Window

# Times count as evenly spaced if they are this close, in spacings, to a lattice. Files round them.
_LATTICE_TOLERANCE = 0.02
# Fewer times than this can sit near a lattice by chance.
_LATTICE_POINTS = 6


@dataclass(frozen=True)
class Scope:
    """The settings of one analysis.

    Attributes:
        window: The energies that may be reported.
        period: The period of energy, if all times are multiples of one spacing.
        wanted: The number of peaks to report, or None for all of at least ``min_weight``.
        damped: Whether to fit a decay rate and readout offsets.
    """

    window: Window
    period: float | None = None
    wanted: int | None = None
    min_weight: float = 0.05
    damped: bool = False
    confidence: float = 0.95

    @property
    def width(self) -> float:
        return self.window[1] - self.window[0]

    @property
    def circular(self) -> bool:
        """Whether the window's two ends meet."""
        return self.period is not None and self.width >= self.period * (1 - 1e-9)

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

    def search_window(self, margin: float) -> Window:
        """The window with a margin, so that the side lobes of a peak just outside are explained."""
        half = min(self.width / 2 + margin, (self.period or np.inf) / 2)
        return sum(self.window) / 2 - half, sum(self.window) / 2 + half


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
