"""The model of a signal, and its joint quasi-likelihood fit."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._checks import Array
from .rows import Rows

# A fitted mean near ±1 would give its row unbounded weight, though the fit is not that sure of it.
_SHOT_VARIANCE_FLOOR = 0.05
# Exact means still carry rounding, from the phase E·t above all.
_ROUNDING_VARIANCE = 1e-20
# The fit ends once a step would lower χ² by less than this, a thousandth of a standard error.
_CONVERGED = 1e-6
_MAX_ITERATIONS = 60
# In a band this narrow, the next fringe keeps three quarters of a peak's height or more.
_NARROW = 0.12


@dataclass(frozen=True)
class Model:
    """mean = exp(-rate·t) Σ w_k cos(E_k·t + phase) + offset, with w_k ≥ 0 and rate ≥ 0.

    The rate and the readout offsets are parameters only if ``damped``. Readout error also scales
    every weight alike, which needs no parameter of its own.
    """

    energies: Array = field(default_factory=lambda: np.empty(0))
    weights: Array = field(default_factory=lambda: np.empty(0))
    damped: bool = False
    rate: float = 0.0
    offsets: Array = field(default_factory=lambda: np.zeros(2))

    def __len__(self) -> int:
        return self.energies.size

    @property
    def parameters(self) -> Array:
        """Energies, then weights, then the rate and offsets if they are fitted."""
        noise = [[self.rate], self.offsets] if self.damped else []
        return np.concatenate([self.energies, self.weights, *noise])

    def with_parameters(self, values: Array) -> Model:
        """The model at these parameters, moved into their bounds."""
        n = len(self)
        noise = (max(float(values[2 * n]), 0.0), values[2 * n + 1 :]) if self.damped else ()
        return Model(values[:n], np.maximum(values[n : 2 * n], 0), self.damped, *noise)

    def plus(self, energies: Array | float, weights: Array | float) -> Model:
        return replace(
            self,
            energies=np.append(self.energies, energies),
            weights=np.append(self.weights, weights),
        )

    def without(self, components: Array | int) -> Model:
        return replace(
            self,
            energies=np.delete(self.energies, components),
            weights=np.delete(self.weights, components),
        )

    def predict(self, times: Array) -> Array:
        """The complex Z(t)."""
        phases = np.multiply.outer(times, self.energies)
        return np.exp(-self.rate * np.abs(times)) * (np.exp(-1j * phases) @ self.weights)


class Fit:
    """A model set against rows.

    A row of n shots with fitted mean μ has variance V = (1 - μ²)/n + v·(1 - 1/n). At random times
    the unmodelled tail acts as noise, and v is its variance, estimated from the residuals. For
    single shots, weighting by 1/V gives the exact likelihood equations.
    """

    def __init__(self, rows: Rows, model: Model) -> None:
        self.rows, self.model = rows, model
        self.envelope = np.exp(-model.rate * rows.times) if model.rate else np.ones(len(rows))
        self._angles = model.energies[:, None] * rows.times + rows.phases
        #: The signal of each component at unit weight, one component a row.
        self.shapes = np.cos(self._angles) * self.envelope
        self.means = model.weights @ self.shapes
        if model.damped:
            self.means += rows.offsets @ model.offsets
        self.residuals = rows.means - self.means

    @cached_property
    def slopes(self) -> Array:
        """The derivative of ``shapes`` in energy."""
        return np.sin(self._angles) * (-self.rows.times * self.envelope)

    @cached_property
    def jacobian(self) -> Array:
        """The derivatives of the means, one parameter a row."""
        parts = [self.model.weights[:, None] * self.slopes, self.shapes]
        if self.model.damped:
            parts += [-self.rows.times * (self.model.weights @ self.shapes), self.rows.offsets.T]
        return np.vstack(parts)

    @cached_property
    def tail(self) -> tuple[float, float]:
        """The tail's variance v, and the degrees of freedom behind the rows' variances."""
        return tail_variance(self.rows, self.means, self.residuals, self.model.parameters.size)

    @cached_property
    def variances(self) -> Array:
        return row_variances(self.rows, self.means, self.tail[0])

    @cached_property
    def precisions(self) -> Array:
        """The weight of each row in the fit."""
        return self.rows.trust / self.variances

    @cached_property
    def telling_time(self) -> float:
        """The root mean square time, with each row weighted by what it tells of an energy."""
        times = self.rows.times / self.rows.t_max
        information = self.precisions * (self.envelope * times) ** 2
        return self.rows.t_max * float(np.sqrt(information @ times**2 / information.sum()))

    @cached_property
    def fringe(self) -> tuple[float, float] | None:
        """For times in a narrow band: the spacing of look-alike energies, and the band's width.

        The width is the times' standard deviation over their mean.
        """
        mean = np.average(self.rows.times, weights=self.precisions)
        width = np.sqrt(np.average((self.rows.times / mean - 1) ** 2, weights=self.precisions))
        return (float(2 * np.pi / mean), float(width)) if width < _NARROW else None

    def misfit(self, other: Fit | None = None) -> float:
        """χ² of this fit, or of another fit measured with this one's weights."""
        return float(self.precisions @ (other or self).residuals ** 2)

    def influence(self, jacobian: Array) -> Array:
        """The change in each parameter for a unit change in each row's mean."""
        weighted = jacobian * self.precisions
        return solve(weighted @ jacobian.T, weighted)

    def covariance(self, jacobian: Array) -> Array:
        """The sandwich covariance of the parameters with these derivatives."""
        weighted = jacobian * self.precisions
        information = weighted @ jacobian.T
        if (self.rows.trust == 1).all():
            return solve(information, np.eye(len(jacobian)))
        # The second term keeps a direction that the data does not fix from looking certain.
        spread = (weighted * self.rows.trust) @ jacobian.T
        spread += np.diag(np.diag(information) * _RIDGE + _TINY)
        return solve(information, solve(information, spread).T)


_RIDGE = 1e-12
_TINY = 1e-100


def solve(information: Array, right: Array, damping: float = _RIDGE) -> Array:
    """Solve normal equations whose parameters differ in scale by many orders of magnitude."""
    scale = 1 / np.sqrt(np.diag(information) + _TINY)
    scaled = information * scale * scale[:, None]
    np.fill_diagonal(scaled, 1 + damping)
    return (np.linalg.solve(scaled, (right.T * scale).T).T * scale).T


def row_variances(
    rows: Rows, means: Array, tail: float, floor: float = _SHOT_VARIANCE_FLOOR
) -> Array:
    shot_noise = np.maximum(1 - means**2, floor) * rows.inverse_shots
    return shot_noise + tail * (1 - rows.inverse_shots) + _ROUNDING_VARIANCE


def tail_variance(
    rows: Rows, means: Array, residuals: Array, n_parameters: int
) -> tuple[float, float]:
    """The weighted moment estimate of v, and Satterthwaite's degrees of freedom."""
    exposure = 1 - rows.inverse_shots
    if not exposure.any():
        return 0.0, np.inf
    free = max(1 - n_parameters / len(rows), 0.5 / len(rows))
    excess = residuals**2 / free - np.maximum(1 - means**2, 0) * rows.inverse_shots
    weights = rows.trust * exposure
    for _ in range(2):
        tail = max(float(weights @ excess / (weights @ exposure)), 0.0)
        variances = row_variances(rows, means, tail)
        weights = rows.trust * exposure / variances**2
    # Single shots have a known variance, so their share of the information adds freedom.
    precisions = rows.trust / variances
    sensitivity = precisions @ (exposure / variances) / precisions.sum()
    information = float((weights @ exposure) ** 2 / ((weights * variances) @ (weights * variances)))
    return tail, max(free * information / sensitivity**2, 1.0)


def refine(rows: Rows, model: Model) -> Fit:
    """Fit all parameters jointly, by Fisher scoring with Levenberg-Marquardt damping."""
    fit, damping, n = Fit(rows, model), 1e-6, len(model)
    bounded = np.zeros(model.parameters.size, bool)
    bounded[n : 2 * n + model.damped] = True
    for _ in range(_MAX_ITERATIONS if bounded.size else 0):
        values = fit.model.parameters
        weighted = fit.jacobian * fit.precisions
        gradient = weighted @ fit.residuals
        free = ~(bounded & (values == 0) & (gradient <= 0))
        information = (weighted @ fit.jacobian.T)[free][:, free]
        misfit, step = fit.misfit(), np.zeros(values.size)
        while True:
            step[free] = solve(information, gradient[free], damping)
            if step @ gradient < _CONVERGED:
                return fit
            # The linear model of a cosine holds for about a radian.
            step[:n] = np.clip(step[:n], -1 / rows.t_max, 1 / rows.t_max)
            trial = Fit(rows, fit.model.with_parameters(values + step))
            if fit.misfit(trial) < misfit:
                break
            damping = max(10 * damping, 1e-4)
        fit, damping = trial, max(damping / 10, _RIDGE)
    return fit
