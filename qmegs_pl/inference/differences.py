"""The difference of two reported energies, with its interval."""

from dataclasses import dataclass, field

import numpy as np

from ..signal import count_states
from .result import Result
from .wording import plus_minus


@dataclass(frozen=True)
class Difference:
    """One peak's energy less another's.

    Attributes:
        value: The estimate.
        stderr: Its statistical standard error.
        interval: A confidence interval, which reaches the sum of ``errors`` to each side.
        flags: Those of either peak.
        errors: The size of each part of the interval, by the names that a peak's have.
    """

    value: float
    stderr: float
    interval: tuple[float, float]
    flags: tuple[str, ...]
    errors: dict[str, float] = field(hash=False)

    def __str__(self) -> str:
        flags = f" ({', '.join(self.flags)})" if self.flags else ""
        return plus_minus(self.value, sum(self.errors.values())) + flags


def difference(result: Result, first: int, second: int) -> Difference:
    """E_second - E_first.

    Statistical errors a and b of correlation ρ give sqrt(a² + b² - 2ρab). The other parts of the
    two intervals are bounds, which add in size.
    """
    start = result.peaks[first]
    end = result.peaks[second]
    correlation = _correlation(result, first, second)

    def statistical(a: float, b: float) -> float:
        return float(np.sqrt(max(a**2 + b**2 - 2 * correlation * a * b, 0.0)))

    errors = {
        name: start.errors.get(name, 0.0) + end.errors.get(name, 0.0)
        for name in start.errors | end.errors
    }
    errors["shots"] = statistical(start.errors["shots"], end.errors["shots"])
    value = end.eigenvalue - start.eigenvalue
    half_width = sum(errors.values())
    return Difference(
        value=value,
        stderr=statistical(start.stderr, end.stderr),
        interval=(value - half_width, value + half_width),
        flags=tuple(dict.fromkeys(start.flags + end.flags)),
        errors=errors,
    )


def _correlation(result: Result, first: int, second: int) -> float:
    """That of two energies in the fit's covariance, or the worst, -1, if no one fit gave both."""
    start = result.clusters[first]
    end = result.clusters[second]
    if start is None or end is None or result.finer or count_states(result.signal) > 1:
        return -1.0
    fit = result.fit
    gradients = np.array([each.gradients(fit)[0] for each in (start, end)])
    covariance = gradients @ fit.covariance @ gradients.T
    scale = np.sqrt(abs(covariance[0, 0] * covariance[1, 1]))
    return float(np.clip(covariance[0, 1] / scale, -1, 1)) if scale else -1.0
