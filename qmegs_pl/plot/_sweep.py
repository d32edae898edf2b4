"""The picture of energies along a parameter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from ..inference.peaks import Peak, half_width
from ._common import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def sweep(
    parameters: ArrayLike, peaks: Sequence[Sequence[Peak | None]], ax: Axes | None = None
) -> Axes:
    """A curve for each level of a sweep, with its intervals.

    A flagged point is crossed. One that is lost, or cannot be told from noise, breaks its curve.

    Args:
        parameters: The value of what was varied, for each item.
        peaks: Each item's peaks, as ``transform(items, return_peaks=True)`` returns them last.
            The ``peaks_`` of a fit to each item serve too.
    """
    at = _checks.vector("parameters", parameters)
    _check_peaks(peaks, at.size)
    ax = axes(ax)
    flagged = []
    for k in range(max(map(len, peaks), default=0)):
        energies = np.full(at.size, np.nan)
        halves = np.full(at.size, np.nan)
        for item, row in enumerate(peaks):
            peak = row[k] if k < len(row) else None
            if peak is None or "insignificant" in peak.flags:
                continue
            energies[item] = peak.eigenvalue
            halves[item] = half_width(peak)
            if peak.flags:
                flagged.append((at[item], peak.eigenvalue))
        # The intervals are often too small to be seen on the scale of the curve.
        widest = np.fmax.reduce(halves)
        label = f"level {k}, lost" if np.isnan(widest) else f"level {k}, widest ±{widest:.2g}"
        ax.errorbar(at, energies, halves, fmt=".-", capsize=3, linewidth=1, label=label)
    if flagged:
        ax.plot(*np.transpose(flagged), "x", color="k", markersize=8, label="flagged")
    ax.set(xlabel="parameter", ylabel="energy, with its interval")
    ax.ticklabel_format(axis="y", useOffset=False)
    if ax.containers:
        ax.legend(frameon=False, fontsize=9)
    return ax


def _check_peaks(peaks: object, n_items: int) -> None:
    def is_row(row: object) -> bool:
        return isinstance(row, Sequence) and all(isinstance(each, Peak | None) for each in row)

    if not (isinstance(peaks, Sequence) and all(map(is_row, peaks))):
        raise TypeError(
            "peaks must hold a list of peaks for each item. Get them with "
            "energies, peaks = estimator.transform(items, return_peaks=True)."
        )
    if len(peaks) != n_items:
        raise ValueError(f"There are {n_items} parameters, but peaks for {len(peaks)} items.")
