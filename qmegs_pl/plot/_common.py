"""What the pictures share: their axes, and the part of a fit that is behind each reported peak."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .. import _optional
from .._checks import Array
from ..fitting import Estimator, result_of
from ..inference.clusters import Cluster
from ..inference.pairing import nearest_peak
from ..inference.peaks import Peak, half_width
from ..inference.result import Result
from ..inference.steps import is_measured
from ..inference.wording import plus_minus
from ..signal import Signal
from ..spectral import SpectralFunction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The points along a curve.
PIXELS = 1500
GREY = "0.45"


class Line(NamedTuple):
    """A reported peak, as the fit to one Trotter step's data has it.

    Attributes:
        cluster: Its components. With several states, they are those of the states' mean signal.
        energy: Where the data has the reported energy. That differs by any Trotter shift that was
            measured and taken out, and by whole periods.
    """

    peak: Peak
    cluster: Cluster | None
    energy: float

    @property
    def members(self) -> Array:
        return self.cluster.members if self.cluster else np.empty(0, int)


def lines_of(result: Result) -> list[Line]:
    """The reported peaks that stand out from the noise, in ascending order."""
    lines = []
    for peak, cluster in zip(result.peaks, result.clusters, strict=True):
        if cluster is None or "insignificant" in peak.flags:
            continue
        offset = float(result.options.difference(peak.eigenvalue, cluster.energy))
        energy = cluster.energy + (0.0 if is_measured(result.signal) else offset)
        lines.append(Line(peak, _in_main_fit(result, cluster), energy))
    return lines


def _in_main_fit(result: Result, cluster: Cluster) -> Cluster | None:
    main = result.main
    if cluster in main.clusters:
        return cluster
    overlapping = [
        each
        for each in main.clusters
        if abs(main.options.difference(each.energy, cluster.energy))
        < main.fit.lobe + np.abs(each.offsets).max()
    ]
    return nearest_peak(cluster, overlapping, main.options)


def label_of(peak: Peak) -> str:
    return plus_minus(peak.eigenvalue, half_width(peak))


def checked_result(estimator: Estimator) -> Result:
    if isinstance(estimator, Signal):
        raise TypeError("Plots take a fitted estimator. Pass qm.QMEGS().fit(signal).")
    if isinstance(estimator, SpectralFunction):
        raise TypeError(
            "This plot takes a fitted QMEGS or QFAMES. To draw a SpectralFunction, here named "
            "spectrum, between the energies low and high:\n"
            "    energies = np.linspace(low, high, 500)\n"
            "    values, std = spectrum.predict(energies, return_std=True)\n"
            "    plt.plot(energies, values)\n"
            "    plt.fill_between(energies, values - 1.96 * std, values + 1.96 * std, alpha=0.3)"
        )
    if not isinstance(estimator, Estimator):
        raise TypeError(
            f"This plot takes a fitted QMEGS or QFAMES, but got {type(estimator).__name__}."
        )
    return result_of(estimator)


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    pyplot = _optional.require("matplotlib.pyplot", "Plotting")
    return pyplot.subplots(figsize=(7, 4), layout="constrained")[1]


def legend_above(ax: Axes, n_columns: int) -> None:
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=n_columns,
        frameon=False,
        fontsize=9,
        columnspacing=1,
        handletextpad=0.4,
    )
