"""The picture of the data against time."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from .._checks import Array
from ..fitting import Estimator
from ..inference.fit import Fit
from ..inference.model import DAMPING
from ..inference.peaks import half_width
from ..inference.result import Result
from ..inference.wording import decimals
from ._common import PIXELS, Line, axes, checked_result, legend_above, lines_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With more turns of phase than this, or more noise, points no longer trace a curve.
_TURNS = 15
_NOISE = 0.2
_BINS = 24
# A bin's rows fix both parts of an amplitude if their information is no worse conditioned.
_WORST_CONDITION = 1e3
_PARTS = ("real", "imaginary")


def signal(estimator: Estimator, ax: Axes | None = None) -> Axes:
    """The data with its fit.

    If it turns too fast or is too noisy to draw, only the heaviest reported level is shown: the
    others are subtracted, and its rotation exp(-iEt) is divided out. A good fit is then flat, at
    that level's weight and at zero, unless the signal fades. The time axis says if some of
    the data is left out, as that of any other Trotter steps is.
    """
    result = checked_result(estimator)
    ax = axes(ax)
    lines = [line for line in lines_of(result) if line.cluster]
    if lines and not _traces_a_curve(result):
        heaviest = max(lines, key=lambda line: line.peak.weight)
        _draw_level(ax, result.fit, heaviest)
        # Several states can tell apart levels that share one peak of their mean signal.
        n_levels = sum(line.cluster is heaviest.cluster for line in lines)
        name = "level at" if n_levels == 1 else f"{n_levels} levels near"
        energy = heaviest.peak.eigenvalue
        places = decimals(energy, half_width(heaviest.peak))
        ax.set_ylabel(f"signal of the {name} {energy:.{places}f},\nwith its rotation divided out")
        longest = result.fit.rows.t_max
    else:
        _draw_everything(ax, result)
        longest = float(np.abs(result.main.signal.times).max())
    ax.set_xlabel(_time_label(result, longest))
    legend_above(ax, n_columns=4)
    return ax


def _time_label(result: Result, longest_shown: float) -> str:
    """The time axis's label, with what the picture leaves out."""
    data = result.signal
    limits = []
    if (n_steps := np.unique(data.steps[data.times != 0]).size) > 1:
        limits.append(f"at 1 of {n_steps} Trotter steps")
    if not np.isclose(longest_shown, longest := np.abs(data.times).max()):
        limits.append(f"up to {longest_shown:.3g} of {longest:.3g}")
    return f"evolution time\n(only the data {', '.join(limits)})" if limits else "evolution time"


def _quadratures(result: Result) -> list[Array]:
    """The rows that measured the real part, and those that measured the imaginary part."""
    return [np.isclose(result.main.signal.phases, phase) for phase in (0, np.pi / 2)]


def _traces_a_curve(result: Result) -> bool:
    fit = result.fit
    turns = np.abs(fit.model.energies).max() * np.ptp(result.main.signal.times) / (2 * np.pi)
    quiet = fit.rows.inverse_shots.mean() < _NOISE**2
    return bool(turns <= _TURNS and quiet and np.any(_quadratures(result), axis=0).all())


def _draw_everything(ax: Axes, result: Result) -> None:
    data = result.main.signal
    model = result.fit.model
    times = np.linspace(data.times.min(), data.times.max(), PIXELS)
    curve = model.predict(times)
    means = data.means - model.readout_offsets(data)
    for k, rows in enumerate(_quadratures(result)):
        part = curve.imag if k else curve.real
        ax.plot(times, part, color=f"C{k}", linewidth=1, label=f"{_PARTS[k]} part, fit")
        ax.plot(data.times[rows], means[rows], ".", color=f"C{k}", markersize=4, label="data")
    ax.set_ylabel("overlap with the initial state")


def _draw_level(ax: Axes, fit: Fit, line: Line) -> None:
    assert line.cluster is not None
    energy = line.cluster.energy
    own = fit.model.without(np.setdiff1d(range(len(fit.model)), line.members))
    # The data has the hardware's phase error divided out with the rotation.
    own = replace(own, noise={name: own.noise[name] for name in DAMPING if name in own.noise})
    times = np.linspace(0, fit.rows.t_max, PIXELS)
    curve = own.predict(times) * np.exp(1j * energy * times)
    centres, values, errors = _amplitudes(fit, line.members, energy)
    for k, part in enumerate((curve.real, curve.imag)):
        ax.plot(times, part, color=f"C{k}", linewidth=1, label=f"{_PARTS[k]} part, fit")
        ax.errorbar(centres, values[:, k], errors[:, k], fmt=".", color=f"C{k}", label="data")


def _amplitudes(fit: Fit, members: Array, energy: float) -> tuple[Array, Array, Array]:
    """In bins of time, the A for which A·exp(-iEt) is the members' signal, and standard errors."""
    rows = fit.rows
    angles = energy * rows.times + fit.phases
    basis = np.array([np.cos(angles), np.sin(angles)])
    own = fit.residuals + fit.signal_of(members)
    bins = np.minimum(rows.times / rows.t_max * _BINS, _BINS - 1).astype(int)
    points = []
    for inside in (bins == each for each in np.unique(bins)):
        weighted = basis[:, inside] / fit.variances[inside]
        information = weighted @ basis[:, inside].T
        if np.linalg.cond(information) < _WORST_CONDITION:
            covariance = np.linalg.inv(information)
            amplitude = covariance @ weighted @ own[inside]
            points.append([rows.times[inside].mean(), *amplitude, *np.sqrt(np.diag(covariance))])
    table = np.reshape(points, (-1, 5))
    return table[:, 0], table[:, 1:3], table[:, 3:]
