"""Pictures of a fitted estimator. Each function takes axes, or makes them, and returns them."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from . import _fourier, _optional
from ._checks import Array, Window
from .fitting import Estimator, result_of
from .inference.filtered_search import filter_coefficients
from .inference.fit import Fit
from .inference.model import Model
from .inference.pairing import nearest_peak
from .inference.peaks import Peak
from .signal import Signal, hull, select

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "signal", "spectrum"]

_PIXELS = 1500
_MAX_ZOOMS = 5
# The overview uses only the times that a grid of this many points can follow.
_OVERVIEW_GRID = 2**21
# With more turns of phase than this, or more noise, points no longer trace a curve.
_TURNS = 15
_NOISE = 0.2
_BINS = 24


def spectrum(estimator: Estimator, ax: Axes | None = None) -> Axes:
    """The filter G over the window, with its noise floor, and a zoom on each peak's interval.

    Much of the floor is the strong peaks' own ripple, so the fit can find a weak peak below it.
    Each zoom has the other peaks subtracted.
    """
    ax = _axes(estimator, ax)
    result = result_of(estimator)
    data = result.main.signal
    found = [(energy, energy) for energy in 1.05 * estimator.eigenvalues_ if result.options.prior]
    window = hull(result.options.expected, *found) or result.options.window
    shallow = np.abs(data.times) * (window[1] - window[0]) <= _OVERVIEW_GRID
    overview = select(data, shallow) if shallow.any() else data
    energies, heights = _envelope(overview, window)
    floor = _noise_floor(overview, window[1] - window[0])
    ax.plot(energies, heights, color="C0", linewidth=0.8, label="filter")
    ax.axhline(floor, color="0.4", linestyle="--", linewidth=1, label="noise floor")
    peaks = estimator.peaks_
    ax.plot(
        estimator.eigenvalues_, estimator.weights_, "v", color="C1", label="peak and its weight"
    )
    zoomed = sorted(sorted(peaks, key=lambda p: -p.weight)[:_MAX_ZOOMS], key=lambda p: p.eigenvalue)
    top = max(heights.max(), floor, *estimator.weights_) * (2.3 if zoomed else 1.1)
    ax.set(xlabel="energy", ylabel="G", xlim=window, ylim=(0, top))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    deepest = select(data, np.abs(data.times) > data.cost.t_max / 16) if data.rounds.any() else data
    for k, peak in enumerate(zoomed):
        width = 0.94 / max(len(zoomed), 2)
        left = 0.5 + width * (k - len(zoomed) / 2 + 0.08)
        line = {"energies": np.array([peak.eigenvalue]), "weights": np.array([peak.weight])}
        own = Model(**line, noise=result.fit.model.noise).predict(deepest.times)
        others = (np.exp(-1j * deepest.phases) * (estimator.predict(deepest.times) - own)).real
        alone = replace(deepest, shots=0 * deepest.shots, means=deepest.means - others)
        _zoom(ax.inset_axes((left, 0.62, 0.84 * width, 0.3)), alone, peak, result.fit.lobe)
    return ax


def signal(estimator: Estimator, ax: Axes | None = None) -> Axes:
    """The data with its fit.

    If it turns too fast or is too noisy to draw, the other peaks are subtracted and the heaviest
    one's rotation is removed. A good fit is then flat, at that peak's weight and at zero.
    """
    ax = _axes(estimator, ax)
    data = result_of(estimator).main.signal
    fit = result_of(estimator).fit
    t_max = data.cost.t_max
    rows = fit.rows
    quadratures = [np.isclose(data.phases, phase) for phase in (0, np.pi / 2)]
    turns = np.abs(estimator.eigenvalues_).max(initial=0) * np.ptp(data.times) / (2 * np.pi)
    clean = rows.inverse_shots.mean() < _NOISE**2 and np.any(quadratures, axis=0).all()
    if (turns <= _TURNS and clean) or len(fit.model) == 0:
        times = np.linspace(data.times.min(), data.times.max(), _PIXELS)
        curve = estimator.predict(times)
        for k, (name, part) in enumerate((("Re", curve.real), ("Im", curve.imag))):
            ax.plot(times, part, color=f"C{k}", linewidth=1, label=f"{name}, fit")
            points = data.times[quadratures[k]], data.means[quadratures[k]]
            ax.plot(*points, ".", color=f"C{k}", markersize=4, label=f"{name}, data")
        ax.set(xlabel="time", ylabel="Z(t)")
    else:
        k = int(fit.model.weights.argmax())
        times, values, errors = _demodulated(fit, k)
        line = np.linspace(0, t_max, _PIXELS)
        level = fit.model.weights[k] * fit.model.envelope(line)
        for j, (name, curve) in enumerate((("Re", level), ("Im", 0 * level))):
            ax.plot(line, curve, color=f"C{j}", linewidth=1, label=f"{name}, fit")
            ax.errorbar(
                times, values[:, j], errors[:, j], fmt=".", color=f"C{j}", label=f"{name}, data"
            )
        ax.set(xlabel="|time|", ylabel=f"the peak at {fit.model.energies[k]:.5g}, brought to rest")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
    return ax


def convergence(estimator: Estimator, ax: Axes | None = None) -> Axes:
    """Each peak's statistical half-width after each round, against the time spent by then."""
    ax = _axes(estimator, ax)
    result = result_of(estimator)
    data = result.main.signal
    history = result.main.history
    spent = [np.abs(each.signal.times) @ np.maximum(each.signal.shots, 1) for each in history]
    for peak, cluster in zip(result.peaks, result.clusters, strict=True):
        if cluster is None or "insignificant" in peak.flags:
            continue
        widths = []
        for each in history:
            found = nearest_peak(cluster, each.clusters, each.options)
            z = each.fit.critical_value(each.options.confidence)
            widths.append(z * found.stderr if found else np.nan)
        ax.plot(spent, widths, "o-", markersize=4, label=f"{peak.eigenvalue:.6g}")
    if data.precision:
        ax.axhline(data.precision, color="0.4", linestyle="--", linewidth=1, label="precision")
    ax.set(xscale="log", yscale="log", xlabel="total evolution time", ylabel="half-width")
    if ax.lines:
        ax.legend(frameon=False)
    return ax


def _axes(estimator: Estimator, ax: Axes | None) -> Axes:
    if isinstance(estimator, Signal):
        raise TypeError("Plots take a fitted estimator. Pass qm.QMEGS().fit(signal).")
    result_of(estimator)
    if ax is None:
        pyplot = _optional.require("matplotlib.pyplot", "Plotting")
        ax = pyplot.subplots(figsize=(7, 4), layout="constrained")[1]
    return ax


def _envelope(data: Signal, window: Window) -> tuple[Array, Array]:
    """The highest G in each pixel, so that a peak narrower than a pixel keeps its height."""
    width = window[1] - window[0]
    each = int(min(2 * width * data.cost.t_max, 4 * _OVERVIEW_GRID) / _PIXELS) + 1
    coefficients = filter_coefficients(data)
    size = each * _PIXELS
    values = _fourier.on_grid(
        data.times, coefficients, window[0], width / size, size, accuracy=1e-3
    )
    centres = window[0] + width * (np.arange(_PIXELS) + (each - 1) / (2 * each)) / _PIXELS
    return centres, np.abs(values).reshape(_PIXELS, each).max(axis=1)


def _noise_floor(data: Signal, width: float) -> float:
    """The height that shots and the randomness of the times pass in 1% of whole windows."""
    cells = max(width * np.sqrt(np.mean(data.times**2)) / 2, 1)
    power = np.sum(np.abs(filter_coefficients(data)) ** 2)
    return float(np.sqrt(power * np.log(100 * cells)))


def _zoom(ax: Axes, data: Signal, peak: Peak, reach: float) -> None:
    below, above = (edge - peak.eigenvalue for edge in peak.interval)
    reach = (
        2 * reach if "insignificant" in peak.flags else max(2 * reach, -1.2 * below, 1.2 * above)
    )
    offsets = np.linspace(-reach, reach, 300)
    values = _fourier.at_points(data.times, filter_coefficients(data), peak.eigenvalue + offsets)
    ax.plot(offsets, np.abs(values), color="C0", linewidth=1)
    ax.axvspan(below, above, color="C3" if peak.flags else "C1", alpha=0.4, linewidth=1)
    places = max(1 - int(np.floor(np.log10(above - below))), 0)
    ax.set_title(" ".join([f"{peak.eigenvalue:.{places}f}", *peak.flags[:1]]), fontsize=8, pad=2)
    ticks = 0.7 * reach * np.array([-1, 0, 1])
    ax.set(xlim=(-reach, reach), ylim=(0, None), yticks=[])
    ax.set_xticks(ticks, [f"{ticks[0]:.2g}", "0", f"+{ticks[2]:.2g}"], fontsize=7)


def _demodulated(fit: Fit, k: int) -> tuple[Array, Array, Array]:
    """Component k's complex amplitude in bins of time, with standard errors."""
    rows = fit.rows
    angles = fit.model.energies[k] * rows.times + fit.phases
    basis = np.array([np.cos(angles), np.sin(angles)])
    own = fit.residuals + fit.model.weights[k] * fit.shapes[k]
    bins = np.minimum(rows.times / rows.t_max * _BINS, _BINS - 1).astype(int)
    points = []
    for inside in (bins == b for b in np.unique(bins)):
        weighted = basis[:, inside] / fit.variances[inside]
        information = weighted @ basis[:, inside].T
        if np.linalg.cond(information) < 1e3:
            covariance = np.linalg.inv(information)
            amplitude = covariance @ weighted @ own[inside]
            points.append([rows.times[inside].mean(), *amplitude, *np.sqrt(np.diag(covariance))])
    table = np.reshape(points, (-1, 5))
    return table[:, 0], table[:, 1:3], table[:, 3:]
