"""The quasi-likelihood fit of a model to rows, with its covariance and its score tests."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import stdtrit

from .._checks import Array
from .model import MAX_DECAY_EXPONENT, PHASE, READOUT, Model
from .rows import Rows

# A fitted mean near ±1 would give its row unbounded weight, though the fit is not that sure of it.
_VARIANCE_FLOOR = 0.05
#: The floor on a shot's variance in a search or a plan, where one rare shot must not count much.
SEARCH_VARIANCE_FLOOR = 0.5
# Exact means still carry rounding, from the phase E·t above all.
_ROUNDING_VARIANCE = 1e-20
# The fit ends once a step would lower χ² by less than this, a hundredth of a standard error.
_CONVERGED = 1e-4
MAX_ITERATIONS = 60
# Times that vary by less than this share of their mean leave fringes: the next one keeps three
# quarters of a peak's height or more.
_NARROW_BAND = 0.12
# The filter's main lobe ends near this phase at t_rms. Past it, peaks barely interact.
_LOBE_PHASE = 4.2
_RIDGE = 1e-12
_TINY = 1e-100


class Tail(NamedTuple):
    """The variance that unmodelled levels add to a row, and the estimate's degrees of freedom."""

    variance: float
    dof: float


class Fringes(NamedTuple):
    """For times in a narrow band: the spacing of look-alike energies, and std(t) / mean(t)."""

    spacing: float
    band: float


class Fit:
    """A model set against rows.

    A row of n shots with fitted mean μ has variance V = (1 - μ²)/n + v·(1 - 1/n). The *tail*, all
    the levels that are too light to be found, acts as noise at random times, and its variance v is
    estimated from the residuals. For single shots, weighting by 1/V gives the exact likelihood
    equations.

    Attributes:
        envelope: The damping of each row.
        phases: Each row's phase, with the phase error.
        shapes: The signal of each component at unit weight, one component a line.
    """

    def __init__(self, rows: Rows, model: Model) -> None:
        self.rows = rows
        self.model = model
        self.envelope = model.envelope(rows.times) if model.rate else np.ones(len(rows))
        self.phases = rows.phases - self._noise(PHASE)
        self.shapes = self._shapes()
        self.means = model.weights @ self.shapes + self._noise(READOUT)
        self.residuals = rows.means - self.means

    def _noise(self, names: tuple[str, ...]) -> Array | float:
        noise = self.model.noise
        return sum(noise[name] * self.rows.noise_terms[name] for name in names if name in noise)

    def _shapes(self) -> Array:
        self._angles = self.model.energies[:, None] * self.rows.times + self.phases
        self._envelopes = self.envelope
        if (own := self.model.level_noise) is not None:
            self._angles -= own[0, :, None]
            growth = np.minimum(-own[1, :, None] * self.rows.times, MAX_DECAY_EXPONENT)
            self._envelopes = self.envelope * np.exp(growth)
        return np.cos(self._angles) * self._envelopes

    @property
    def weights(self) -> Array:
        """The weight of each component."""
        return self.model.weights

    def shape(self, energies: Array | float) -> Array:
        """The signal of other components, like ``shapes``."""
        return np.cos(np.multiply.outer(energies, self.rows.times) + self.phases) * self.envelope

    def shape_like(self, members: Array, energies: Array) -> Array:
        """The signal of unit levels at other energies, which the states see as they see these."""
        if self.model.level_noise is None:
            return self.shape(energies)
        k = members[self.weights[members].argmax()]
        moves = np.multiply.outer(energies - self.model.energies[k], self.rows.times)
        return np.cos(self._angles[k] + moves) * self._envelopes[k]

    def signal_of(self, members: Array) -> Array:
        """What some components add to the means."""
        return self.model.weights[members] @ self.shapes[members]

    @cached_property
    def phase_slopes(self) -> Array:
        """The derivative of ``shapes`` in a phase error."""
        return np.sin(self._angles) * self._envelopes

    @cached_property
    def slopes(self) -> Array:
        """The derivative of ``shapes`` in energy."""
        return self.phase_slopes * -self.rows.times

    def noise_slope(self, name: str) -> Array:
        """The derivative of the means in a noise parameter."""
        form = self.rows.noise_terms[name]
        if name in READOUT:
            return form
        weights = self.model.weights
        return form * (weights @ self.phase_slopes if name in PHASE else -weights @ self.shapes)

    @cached_property
    def jacobian(self) -> Array:
        """The derivatives of the means, one parameter a line."""
        noise = map(self.noise_slope, self.model.noise)
        energies = self.model.weights[:, None] * self.slopes
        return np.vstack([energies, self.shapes, *noise, *self._level_noise_slopes()])

    def _level_noise_slopes(self) -> list[Array]:
        """The derivatives in each component's own phase, and in its own rate.

        Those of the heaviest are held fixed where the shared noise stands for them.
        """
        model = self.model
        if model.level_noise is None or not len(model):
            return []
        components = np.arange(len(model))
        led = (model.leaders == components[:, None]) * model.weights
        others = components != model.weights.argmax()
        turns = others | ("phase" not in model.noise)
        return [
            (turns[:, None] * led) @ self.phase_slopes,
            (others[:, None] * led) @ self.shapes * -self.rows.times,
        ]

    def jacobian_without(self, energies: Array, weights: Array) -> Array:
        """The Jacobian, less the energies of some components and the weights of some."""
        fixed = np.concatenate([energies, len(self.model) + weights])
        return np.delete(self.jacobian, fixed, axis=0)

    @cached_property
    def tail(self) -> Tail:
        return estimate_tail(self.rows, self.means, self.residuals, self.model.parameters.size)

    @cached_property
    def variances(self) -> Array:
        return row_variances(self.rows, self.means, self.tail.variance)

    @cached_property
    def row_weights(self) -> Array:
        """The weight W of each row in the fit."""
        return self.rows.taper / self.variances

    @cached_property
    def t_rms(self) -> float:
        """The root mean square time, with each row weighted by what it tells of an energy."""
        times = self.rows.times / self.rows.t_max
        information = self.row_weights * (self.envelope * times) ** 2
        return self.rows.t_max * float(np.sqrt(information @ times**2 / information.sum()))

    @property
    def lobe(self) -> float:
        """The distance in energy within which two peaks overlap."""
        return _LOBE_PHASE / self.t_rms

    @cached_property
    def fringes(self) -> Fringes | None:
        mean = np.average(self.rows.times, weights=self.row_weights)
        band = np.sqrt(np.average((self.rows.times / mean - 1) ** 2, weights=self.row_weights))
        return Fringes(float(2 * np.pi / mean), float(band)) if band < _NARROW_BAND else None

    def critical_value(self, confidence: float) -> float:
        """The standard errors to each side of an interval: Student's, since v is estimated."""
        return float(stdtrit(min(self.tail.dof, 1e9), (1 + confidence) / 2))

    def chi2(self, other: Fit | None = None) -> float:
        """Σ W·r² of this fit, or of another fit measured with this one's row weights."""
        return float(self.row_weights @ (other or self).residuals ** 2)

    def influence(self, jacobian: Array) -> Array:
        """The change in each parameter for a unit change in each row's mean."""
        weighted = jacobian * self.row_weights
        return solve(weighted @ jacobian.T, weighted)

    @cached_property
    def information(self) -> Array:
        """The Fisher information J·W·Jᵀ."""
        return (self.jacobian * self.row_weights) @ self.jacobian.T

    @cached_property
    def covariance(self) -> Array:
        """The sandwich covariance of the parameters, which allows for the taper."""
        information = self.information
        if (self.rows.taper == 1).all():
            return solve(information, np.eye(len(information)))
        score_covariance = (self.jacobian * (self.row_weights * self.rows.taper)) @ self.jacobian.T
        # This keeps a direction that the data does not fix from looking certain.
        score_covariance += np.diag(np.diag(information) * _RIDGE + _TINY)
        return solve(information, solve(information, score_covariance).T)

    def score_test(
        self, columns: Array, basis: Array, variances: Array | None = None
    ) -> tuple[Array, Array]:
        """The one-step estimate of each column's coefficient, and its standard error.

        Args:
            columns: Terms to add to the means, one a line. Each is tested on its own.
            basis: The derivatives in the parameters that are refitted with it.
            variances: The rows' variances, if not the fit's own.
        """
        variances = self.variances if variances is None else variances
        row_weights = self.rows.taper / variances
        columns = project_out(columns, basis, row_weights)
        weighted = columns * row_weights
        norms = (weighted * columns).sum(axis=1) + 1e-150
        return weighted @ self.residuals / norms, np.sqrt(weighted**2 @ variances + 1e-200) / norms


def solve(information: Array, right: Array, damping: float = _RIDGE) -> Array:
    """Solve normal equations whose parameters differ in scale by many orders of magnitude."""
    scale = 1 / np.sqrt(np.diag(information) + _TINY)
    scaled = information * scale * scale[:, None]
    np.fill_diagonal(scaled, 1 + damping)
    return (np.linalg.solve(scaled, (right.T * scale).T).T * scale).T


def project_out(columns: Array, basis: Array, row_weights: Array) -> Array:
    """The part of each column that no weighted least-squares sum of the basis can imitate."""
    weighted = basis * row_weights
    return columns - solve(weighted @ basis.T, weighted @ columns.T).T @ basis


def row_variances(
    rows: Rows, means: Array, tail: Array | float, floor: float = _VARIANCE_FLOOR
) -> Array:
    """V = (1 - μ²)/n + v·(1 - 1/n), for means μ and a tail of variance v."""
    shot_noise = np.maximum(1 - means**2, floor) * rows.inverse_shots
    return shot_noise + tail * (1 - rows.inverse_shots) * rows.replicates + _ROUNDING_VARIANCE


def estimate_tail(rows: Rows, means: Array, residuals: Array, n_parameters: int) -> Tail:
    """The weighted moment estimate of v, with Satterthwaite's degrees of freedom."""
    exposure = 1 - rows.inverse_shots
    if not exposure.any():
        return Tail(0.0, np.inf)
    residual_fraction = max(1 - n_parameters / len(rows), 0.5 / len(rows))
    excess = residuals**2 / residual_fraction - np.maximum(1 - means**2, 0) * rows.inverse_shots
    # Starting from no tail, the rows of many shots are heard before the noisy ones.
    variances = row_variances(rows, means, 0.0)
    for _ in range(3):
        weights = rows.taper * exposure / variances**2
        tail = max(float(weights @ excess / (weights @ exposure)), 0.0)
        variances = row_variances(rows, means, tail)
    weights = rows.taper * exposure / variances**2
    # Single shots have a known variance, so their share of the information adds freedom.
    row_weights = rows.taper / variances
    sensitivity = row_weights @ (exposure / variances) / row_weights.sum()
    information = float((weights @ exposure) ** 2 / ((weights * variances) @ (weights * variances)))
    return Tail(tail, max(residual_fraction * information / sensitivity**2, 1.0))


AnyFit = TypeVar("AnyFit", bound=Fit)


def refine(fit: AnyFit) -> AnyFit:
    """Fit all parameters jointly, by Fisher scoring with Levenberg-Marquardt damping."""
    rows = fit.rows
    n_components = len(fit.model)
    non_negative = fit.model.non_negative
    damping = 1e-6
    for _ in range(MAX_ITERATIONS if non_negative.size else 0):
        values = fit.model.parameters
        gradient = fit.jacobian @ (fit.row_weights * fit.residuals)
        at_bound = non_negative & (values == 0)
        free = ~(at_bound & (gradient <= 0))
        chi2 = fit.chi2()
        while True:
            step = np.zeros(values.size)
            step[free] = solve(fit.information[free][:, free], gradient[free], damping)
            if (blocked := at_bound & (step < 0)).any():
                free &= ~blocked
                continue
            if step @ gradient < _CONVERGED:
                return fit
            # The linear model of a cosine holds for about a radian.
            step[:n_components] = np.clip(step[:n_components], -1 / rows.t_max, 1 / rows.t_max)
            trial = type(fit)(rows, fit.model.with_parameters(values + step))
            if fit.chi2(trial) < chi2:
                break
            damping = max(10 * damping, 1e-4)
        # Overlapping components drift along valleys in which χ² hardly falls.
        if chi2 - fit.chi2(trial) < _CONVERGED * n_components**2:
            return trial
        fit = trial
        damping = max(damping / 10, _RIDGE)
    return fit


def best_fit(rows: Rows, start: Model) -> Fit:
    """The nearest minimum of χ² to a starting model."""
    return refine(Fit(rows, start))
