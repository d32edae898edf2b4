"""The picture of how a run's intervals narrowed."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..fitting import Estimator
from ..inference.analysis import analyse
from ..inference.peaks import Peak, half_width
from ..inference.result import Result
from ..signal import Signal, select
from ._common import GREY, axes, checked_result, label_of, legend_above, lines_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More curves than there are colours are left out of the legend.
_MAX_LABELS = 10


def convergence(estimator: Estimator, ax: Axes | None = None) -> Axes:
    """The half-width of each level's interval after each round, against the time spent by then.

    A curve ends at the summary's half-width. It has no point for a round after which the level
    was not yet found, or its Trotter error was not yet known.
    """
    result = checked_result(estimator)
    ax = axes(ax)
    history = [*_earlier_results(result), result]
    spent = [_time_spent(each.signal) for each in history]
    for k, line in enumerate(lines_of(result)):
        widths = [*(_width_in(each, line.peak) for each in history[:-1]), half_width(line.peak)]
        label = label_of(line.peak) if k < _MAX_LABELS else None
        ax.plot(spent, widths, "o-", markersize=4, label=label)
    if result.precision:
        ax.axhline(result.precision, color=GREY, linestyle="--", lw=1, label="precision asked for")
    ax.set(xscale="log", yscale="log", xlabel="evolution time so far, over all shots")
    ax.set_ylabel(f"half-width of the {100 * result.options.confidence:g}% interval")
    ax.set_xlim(spent[0] / 2, 1.5 * spent[-1])
    if ax.lines:
        legend_above(ax, n_columns=3)
    return ax


def _time_spent(signal: Signal) -> float:
    """An exact mean counts as one shot."""
    return float(np.abs(signal.times) @ np.maximum(signal.shots, 1))


def _earlier_results(result: Result) -> Iterator[Result]:
    """What would have been reported after each round but the last, from the fits of that time."""
    signal = result.signal
    for number in np.unique(signal.rounds)[:-1]:
        so_far = select(signal, signal.rounds <= number)
        fits = []
        for fitted in (result.main, *result.finer):
            own = (so_far.steps == fitted.signal.steps[0]) & (so_far.times != 0)
            if n_rounds := np.unique(so_far.rounds[own]).size:
                fits.append(fitted.history[n_rounds - 1])
        # The line to a Trotter step of 0 needs every step that it was drawn through in the end.
        if len(fits) > len(result.finer):
            yield analyse(so_far, fits, depth=1.0, alpha=result.block)


def _width_in(earlier: Result, peak: Peak) -> float:
    """The half-width of the earlier peak that went on to become this one, or NaN."""

    def distance(other: Peak) -> float:
        return abs(float(earlier.options.difference(other.eigenvalue, peak.eigenvalue)))

    candidates = [
        each
        for each in earlier.peaks
        if not {"insignificant", "unpaired"} & {*each.flags}
        and distance(each) < half_width(each) + earlier.fit.lobe
    ]
    return half_width(min(candidates, key=distance)) if candidates else np.nan
