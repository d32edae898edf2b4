"""Whether the earliest times of a signal agree with Z(0) = 1, the sum of all the weights."""

import numpy as np
from scipy.special import ndtri

from .._checks import Array, Window
from .readings import Readings

# The chance that sound data is said to have another total weight.
_FALSE_ALARM = 1e-4
# Once the outermost level has turned by two cycles, a time says little more of Z(0).
_MOST_PHASE = 4 * np.pi
# The earliest readings that are used, which keeps the linear solve quick.
_MOST_READINGS = 200
# So many energies lie 0.1 rad apart at that phase.
_N_ENERGIES = 128
# The least variance of a reading, which keeps the solve well posed for exact means.
_LEAST_VARIANCE = 1e-8


def wrong_total_weight(
    readings: Readings, variances: Array, bounds: Window | None, tolerance: float
) -> float | None:
    """The data's total weight, if it is clearly off 1 by more than the tolerance.

    About the middle of the bounds, Re Z(t) = Σ p_m·cos(d_m·t). Gains g_j that keep the response
    Σ g_j·cos(d·t_j) near 1 for every distance d give Σ p_m from the readings. With no bounds, only
    a reading at time 0 can tell.

    Args:
        variances: The most that each reading's can be.
    """
    low, high = bounds or (0.0, 0.0)
    reach = (high - low) / 2
    is_early = readings.times * reach <= _MOST_PHASE if bounds else readings.times == 0
    # An exact Z(0) = 1 may have been filled in, and would outweigh all that was measured.
    is_assumed = (readings.times == 0) & (readings.values.real == 1)
    used = np.flatnonzero(is_early & ~is_assumed)[:_MOST_READINGS]
    if not used.size:
        return None
    times = readings.times[used]
    centred = (readings.values[used] * np.exp(1j * (low + reach) * times)).real
    z = -ndtri(_FALSE_ALARM / 2)
    margins = z**2 * np.maximum(variances[used], _LEAST_VARIANCE)
    cosines = np.cos(np.outer(np.linspace(0, reach, _N_ENERGIES), times))
    normal = cosines.T @ cosines / _N_ENERGIES + np.diag(margins)
    gains = np.linalg.solve(normal, cosines.mean(axis=0))
    response = cosines @ gains
    total = gains @ centred
    allowed = np.sqrt(gains**2 @ margins) + tolerance
    if response.min() - allowed <= total <= response.max() + allowed:
        return None
    return float(total / response.mean())
