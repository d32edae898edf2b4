"""The picture of the levels."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._checks import Array, Window
from ..fitting import Estimator
from ..inference.clusters import Cluster
from ..inference.peaks import half_width
from ..inference.result import Result
from ..inference.scan import Scan
from ..inference.steps import is_measured
from . import _weights
from ._common import GREY, Line, axes, checked_result, label_of, legend_above, lines_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_ZOOMS = 4
# The picture reaches past the outer levels by this share of their span, or so many line widths.
_MARGIN_SHARE = 0.12
_MARGIN_LOBES = 8
# A level's own signal has faded to 1/e at so many line widths from it, and is gone at twice that.
_OWN_LOBES = 0.65
# Weights that differ by more than this factor get a logarithmic axis.
_LINEAR_RANGE = 20
# With zooms above it, the overview has this share of the height.
_OVERVIEW_SHARE = 0.52


def spectrum(estimator: Estimator, ax: Axes | None = None) -> Axes:
    """The weight that the data gives a level at each energy, with zooms on the heaviest intervals.

    The curve is the one that the fit searched: the data is weighted as the fit weights it, and at
    each energy the other levels are subtracted. A level's own side lobes are faded out, since they
    would pass for further levels. Noise alone passes the dashed line in about 1% of such pictures.
    It is the last round's line, and an earlier round may have had a lower ``detection_limit_``.
    With several states, the data is the mean of each state's signal with itself.
    """
    result = checked_result(estimator)
    ax = axes(ax)
    lines = lines_of(result)
    unreported = _unreported(result, lines)
    window = _window(result, lines, unreported)
    energies, heights = _curve(result, window, lines, unreported)
    # A level that is seen with even odds is just at the threshold.
    threshold = Scan(result.fit).detection_limit(window[1] - window[0], confidence=0.5)
    ax.plot(energies, heights, color="C0", linewidth=0.8, label="data")
    ax.axhline(threshold, color=GREY, linestyle="--", linewidth=1, label="noise stays below this")
    _mark_levels(ax, result, unreported)
    heaviest = sorted(lines, key=lambda line: -line.peak.weight)[:_MAX_ZOOMS]
    zoomed = [line for line in lines if any(line is each for each in heaviest)]
    weights = [line.peak.weight for line in lines]
    top = max(heights.max(), threshold, *weights)
    _scale_weights(ax, weights, top, share=_OVERVIEW_SHARE if zoomed else 0.95)
    ax.set(xlabel="energy", xlim=window)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=6)
    width = 0.96 / max(len(zoomed), 2)
    for k, line in enumerate(zoomed):
        left = 0.5 + width * (k - len(zoomed) / 2 + 0.06)
        _zoom(ax.inset_axes((left, 0.66, 0.88 * width, 0.26)), result, line)
    if zoomed:
        level = f"{100 * result.options.confidence:g}% interval"
        ax.fill_between([], [], color="C1", alpha=0.4, label=level)
    legend_above(ax, n_columns=4 if len(ax.lines) <= 3 else 3)
    return ax


def _unreported(result: Result, lines: list[Line]) -> list[Cluster]:
    """The other levels that the fit found and allowed for."""
    return [each for each in result.main.clusters if all(each is not e.cluster for e in lines)]


def _window(result: Result, lines: list[Line], unreported: list[Cluster]) -> Window:
    """The range that holds the reported peaks, and any other dominant level in the window."""
    options = result.options
    if not lines:
        return options.expected
    energies = [peak.eigenvalue for peak in result.peaks] + [
        options.wrap(each.energy)
        for each in unreported
        if each in result.main.in_window and each.weight >= options.min_weight
    ]
    margin = max(_MARGIN_SHARE * np.ptp(energies), _MARGIN_LOBES * result.fit.lobe)
    if options.period:
        margin = min(margin, (options.period - np.ptp(energies)) / 2)
    return min(energies) - margin, max(energies) + margin


def _curve(
    result: Result, window: Window, lines: list[Line], unreported: list[Cluster]
) -> tuple[Array, Array]:
    """What the fit leaves over, and around each level its own signal too."""
    fit = result.fit
    pixels, heights = _weights.left_over(fit, window)
    spacing = pixels[1] - pixels[0]
    reach = 2 * _OWN_LOBES * fit.lobe
    # A peak that is narrower than a pixel keeps its height, since the offsets hold 0.
    n_offsets = int(min(reach / spacing, pixels.size)) + 1
    offsets = reach * np.arange(-n_offsets, n_offsets + 1) / n_offsets
    fading = np.exp(-((2 * offsets / reach) ** 4))
    levels = [(line.peak.eigenvalue, line.members, line.energy) for line in lines]
    levels += [(result.options.wrap(e.energy), e.members, e.energy) for e in unreported]
    for shown_at, members, energy in levels:
        at = np.floor((shown_at + offsets - window[0]) / spacing)
        inside = (at >= 0) & (at < pixels.size)
        own = fading[inside] * _weights.near_level(fit, members, energy, offsets[inside])
        np.maximum.at(heights, at[inside].astype(int), own)
    return pixels, np.maximum(heights, 0)


def _mark_levels(ax: Axes, result: Result, unreported: list[Cluster]) -> None:
    for flagged, colour, label in ((False, "C1", "reported level"), (True, "C3", "flagged level")):
        if peaks := [peak for peak in result.peaks if bool(peak.flags) == flagged]:
            energies = [peak.eigenvalue for peak in peaks]
            ax.plot(energies, [peak.weight for peak in peaks], "o", color=colour, label=label, ms=5)
    if unreported:
        energies = [result.options.wrap(each.energy) for each in unreported]
        weights = [each.weight for each in unreported]
        ax.plot(energies, weights, "o", color=GREY, mfc="none", ms=4, label="fitted, not reported")


def _scale_weights(ax: Axes, weights: list[float], top: float, share: float) -> None:
    """Fit the weights up to ``top`` into the lower share of the axes, with no ticks above it."""
    if weights and top > _LINEAR_RANGE * min(weights):
        bottom = min(weights) / _LINEAR_RANGE
        ax.set(yscale="log", ylim=(bottom, bottom * (top / bottom) ** (1 / share)))
        ax.minorticks_off()
        ticks = 10.0 ** np.arange(np.ceil(np.log10(bottom)), np.log10(1.2 * top))
    else:
        ax.set_ylim(0, top)
        ax.locator_params(axis="y", nbins=4, steps=[1, 2, 5, 10])
        ticks = np.array([each for each in ax.get_yticks() if each <= 1.1 * top])
        ax.set_ylim(0, top / share)
    ax.set_yticks(ticks, [f"{each:g}" for each in ticks])
    ax.set_ylabel("weight in the initial state", y=share / 2 + 0.05)


def _zoom(ax: Axes, result: Result, line: Line) -> None:
    peak = line.peak
    half = half_width(peak)
    # An interval may be the whole window, over which a peak's shape could not be drawn.
    lobe = result.fit.lobe
    reach = np.clip(1.3 * half, lobe, _MARGIN_LOBES * lobe)
    offsets = np.linspace(-reach, reach, 121)
    weights = _weights.near_level(result.fit, line.members, line.energy, offsets)
    ax.plot(offsets, weights, color="C0", linewidth=1)
    ax.axvspan(-half, half, color="C3" if peak.flags else "C1", alpha=0.4, linewidth=1)
    ax.set_title(label_of(peak), fontsize=8, pad=2)
    remarks = [*peak.flags, *["Trotter shift removed"] * is_measured(result.signal)]
    ax.text(0.02, 0.96, ", ".join(remarks), transform=ax.transAxes, fontsize=6, va="top")
    tick = float(f"{0.6 * reach:.1g}")
    ax.set(
        xlim=(-reach, reach), ylim=(0, (1.3 if remarks else 1.1) * np.abs(weights).max()), yticks=[]
    )
    ax.set_xticks([-tick, 0, tick], [f"−{tick:g}", "0", f"+{tick:g}"], fontsize=7)
