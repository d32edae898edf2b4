"""A peak as the user gets it."""

from dataclasses import dataclass, field

import numpy as np

from .error_budget import ErrorBudget
from .filtered_search import filter_coefficients
from .round_fit import RoundFit
from .selection import EDGE


@dataclass(frozen=True)
class Peak:
    """One estimated eigenvalue, with its diagnostics.

    Attributes:
        eigenvalue: The estimate, in the Hamiltonian's units.
        weight: The state's overlap p with the eigenvalue. It has no interval. Only energies are
            extrapolated to a Trotter step of 0, so it keeps the error of the longest step.
            `SpectralFunction` gives strengths with error bars.
        stderr: The statistical standard error of ``eigenvalue``.
        interval: A confidence interval, which reaches the sum of ``errors`` to each side.
        height: The filter G at ``eigenvalue``.
        false_alarm_probability: The chance that noise alone gives so strong a peak in the search.
        block: The theorem's ``eigenvalue`` ± alpha / depth.
        flags: Reasons for care. It is empty for a clean peak.
        errors: The size of each part of the interval, by name. ``"shots"`` is always there, and
            ``"trotter"``, ``"neighbours"``, ``"truncation"``, ``"noise"``, ``"alias"`` and
            ``"grid"`` where they apply.
    """

    eigenvalue: float
    weight: float
    stderr: float
    interval: tuple[float, float]
    height: float
    false_alarm_probability: float
    block: tuple[float, float]
    flags: tuple[str, ...] = ()
    errors: dict[str, float] = field(default_factory=dict, hash=False)


def half_width(peak: Peak) -> float:
    """The farthest that the interval reaches from the estimate."""
    return max(peak.eigenvalue - peak.interval[0], peak.interval[1] - peak.eigenvalue)


def peak_of(budget: ErrorBudget, fitted: RoundFit, block: float) -> Peak:
    """The peak of an error budget.

    Args:
        block: The theorem's alpha / depth.
    """
    signal = fitted.signal
    # A grid point is reported just as Algorithm 2 gives it.
    energy = float(budget.value if budget.grid else fitted.options.wrap(budget.value))
    at_edge = fitted.options.edge_distance(energy) < EDGE / fitted.depth
    return Peak(
        eigenvalue=energy,
        weight=min(float(budget.weight), 1.0),
        stderr=float(budget.stderr),
        interval=(energy - budget.half_width, energy + budget.half_width),
        height=float(abs(filter_coefficients(signal) @ np.exp(1j * energy * signal.times))),
        false_alarm_probability=float(budget.false_alarm),
        block=(energy - block, energy + block),
        flags=(*budget.flags, "window_edge") if at_edge else budget.flags,
        errors=budget.errors,
    )
