"""A value with the parts of its interval, and the one extrapolation of such values to zero."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .thresholds import Z_TRIAL


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A value, and the sizes that make up the half-width of its interval.

    Attributes:
        shots: The statistical part, a critical value times ``stderr``.
        around: How much farther the levels around a peak could have moved it.
        inside: How much farther a level could lie, if the peak holds several. The larger of this
            and ``around`` counts, since one allowance in χ² is spent on either.
        alias: The distance to any other energy that fits as well.
        curvature: For a slope, the terms of higher order in the perturbation.
        trotter: The error of the product formula.
        truncation: How much farther a level could lie, because a tensor network was cut.
        noise: The shift that noise on the system's qubits could give a level.
        grid: The distance from the fit to a grid point that is reported in its place.
    """

    value: float
    stderr: float
    shots: float
    around: float = 0.0
    inside: float = 0.0
    alias: float = 0.0
    curvature: float = 0.0
    trotter: float = 0.0
    truncation: float = 0.0
    noise: float = 0.0
    grid: float = 0.0

    @property
    def neighbours(self) -> float:
        return max(self.around, self.inside)

    @property
    def errors(self) -> dict[str, float]:
        """The parts that are not 0, by their public names. They add up to the half-width."""
        names = ("neighbours", "trotter", "truncation", "noise", "alias", "curvature", "grid")
        parts = {name: float(getattr(self, name)) for name in names if getattr(self, name)}
        return {"shots": float(self.shots)} | parts

    @property
    def half_width(self) -> float:
        return sum(self.errors.values())

    @property
    def half_width_if_single(self) -> float:
        """The half-width, were the peak known to hold one level."""
        return self.half_width - (self.neighbours - self.around)


def combine(estimates: Sequence[Estimate], coefficients: Array) -> Estimate:
    """Σ c·value over independent experiments.

    Statistical errors add in quadrature. The other parts are bounds, which add in size.
    """

    def terms(name: str) -> Array:
        return coefficients * [getattr(each, name) for each in estimates]

    def bound(name: str) -> float:
        return float(np.abs(terms(name)).sum())

    # Counting from one of the values keeps the digits that a large common energy would take.
    origin = estimates[0].value
    moves = np.array([each.value - origin for each in estimates])
    return Estimate(
        value=float(origin * round(coefficients.sum(), 12) + coefficients @ moves),
        stderr=float(np.linalg.norm(terms("stderr"))),
        shots=float(np.linalg.norm(terms("shots"))),
        around=bound("around"),
        inside=bound("neighbours"),
        alias=bound("alias"),
        trotter=bound("trotter"),
        truncation=bound("truncation"),
        noise=bound("noise"),
        grid=bound("grid"),
    )


class Extrapolation(NamedTuple):
    """The value at x = 0 of a straight line through some estimates.

    Attributes:
        estimate: That value, with the errors that it inherits.
        correction: How far the line moves between the least x and 0. The caller sets the error of
            higher order from it.
        bend: How far a parabola would move the value, if the estimates are clearly off the line.
    """

    estimate: Estimate
    correction: float
    bend: float


def extrapolate_to_zero(x: Array, estimates: Sequence[Estimate]) -> Extrapolation:
    """Richardson's extrapolation, by a weighted fit of value = a + b·x.

    Args:
        x: The leading term of the error at each estimate, such as step².
    """
    x = x / x.max()
    values = np.array([each.value - estimates[0].value for each in estimates])
    # The levels around a peak move each estimate on its own, so they count as scatter.
    scatter = np.array([each.stderr * (1 + each.around / each.shots) for each in estimates])
    basis = np.vander(x, 2, increasing=True)
    solver = (
        np.linalg.pinv(basis / scatter[:, None]) / scatter if x.size > 2 else np.linalg.inv(basis)
    )
    intercept, slope = solver @ values
    bend = 0.0
    if x.size > 2 and np.linalg.norm((values - intercept - slope * x) / scatter) > Z_TRIAL:
        bend = abs(np.polyfit(x, values, 2)[-1] - intercept)
    return Extrapolation(combine(estimates, solver[0]), float(abs(slope) * x.min()), float(bend))
