"""The weight that the data gives a level, as a function of its energy θ.

With the fit's residuals r and row weights W, and a level's signal g = cos(θt + phase), it is the
score Σ W·r·g / sqrt(Σ W·g²) that the search maximises, in units of weight. So it peaks at the
fitted energy, and one height is equally significant everywhere.
"""

import numpy as np

from .. import _fourier
from .._checks import Array, Window
from ..inference.fit import Fit
from ._common import PIXELS

# A grid of this many points takes a fraction of a second. A finer one is only sampled.
_MOST_POINTS = 2**21
# As in the search, an energy that the rows hardly see gets this share of the mean Σ W·g².
_LEAST_POWER = 0.05


def near_level(fit: Fit, members: Array, energy: float, offsets: Array) -> Array:
    """The weight at offsets from an energy, with all components but the members subtracted."""
    own = fit.row_weights * (fit.residuals + fit.signal_of(members))

    def shape(at: float) -> Array:
        return fit.shape_like(members, np.array(at)) if members.size else fit.shape(at)

    central_power = shape(energy) ** 2 @ fit.row_weights
    weights = np.empty(offsets.size)
    for k, each in enumerate(map(shape, energy + offsets)):
        power = max(each**2 @ fit.row_weights, _LEAST_POWER * central_power)
        weights[k] = each @ own / np.sqrt(power * central_power)
    return weights


def left_over(fit: Fit, window: Window) -> tuple[Array, Array]:
    """The pixels' energies, and the highest weight in each with every component subtracted."""
    times = fit.rows.times
    width = window[1] - window[0]
    each_pixel = int(min(2 * width * fit.rows.t_max, _MOST_POINTS) / PIXELS) + 1
    size = each_pixel * PIXELS
    spacing = width / size

    def transform(at: Array, terms: Array) -> Array:
        start = window[0] + spacing / 2
        return _fourier.on_grid(at, terms, start, spacing, size, accuracy=1e-3).real

    rotation = np.exp(1j * fit.phases)
    weighted = fit.row_weights * fit.envelope
    overlaps = transform(times, weighted * fit.residuals * rotation)
    mean_power = weighted @ fit.envelope / 2
    powers: Array | float = mean_power
    if not fit.rows.balanced:
        varying = transform(2 * times, weighted * fit.envelope * rotation**2) / 2
        powers = np.maximum(mean_power + varying, _LEAST_POWER * mean_power)
    weights = overlaps / np.sqrt(powers * mean_power)
    centres = window[0] + width * (np.arange(PIXELS) + 0.5) / PIXELS
    return centres, weights.reshape(PIXELS, each_pixel).max(axis=1)
