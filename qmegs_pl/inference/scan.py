"""Where one more component would fit best, and how easily noise could fake it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr

from .. import _fourier
from .._checks import Array, Window
from .fit import SEARCH_VARIANCE_FLOOR, Fit, estimate_tail, row_variances
from .thresholds import ALPHA_DETECTION

_FFT_ACCURACY = 4e-3
# Coarse spacing × t_max: a peak loses at most 12% between points, and 4% at Gaussian times.
_COARSE_SPACING = 1.0
# Coarse maxima this close to the highest might be higher in truth, so some are polished too.
_CONTENDER_HEIGHT = 0.85
_MAX_CONTENDERS = 6
# Neighbouring fringes differ in height by less than a coarse grid's loss, so a narrow window gets
# a fine grid.
_FEWEST_POINTS = 800


@dataclass(frozen=True)
class Candidate:
    """A trial component. ``score`` is its weight in standard errors, with all else held fixed."""

    energy: float
    weight: float
    score: float


class _GridMaximum(NamedTuple):
    score: float
    energy: float
    spacing: float


def rice_pvalue(score: Array | float, *, dof: float, searched: float, t_rms: float) -> Array:
    """The chance that noise reaches a score anywhere in a range of energies, by Rice's formula.

    A Student process crosses s about searched·t_rms/(2π)·(1 + s²/ν)^(-(ν-1)/2) times.

    Args:
        dof: The degrees of freedom ν of the noise's estimated variance.
        searched: The size of the range.
        t_rms: The root mean square time, which sets how fast the score varies with energy.
    """
    dof = min(dof, 1e9)
    crossings = searched * t_rms / (2 * np.pi) * np.exp(-(dof - 1) / 2 * np.log1p(score**2 / dof))
    return -np.expm1(-crossings - stdtr(dof, -score))


class Scan:
    """The score s(θ) = Σ W·r·g / sqrt(Σ W²·V·g²) of a fit's residuals r, g = cos(θt + phase).

    Args:
        fit: The fit whose residuals are searched.
        removed: Components whose signal is first put back into the residuals.
    """

    def __init__(self, fit: Fit, removed: Sequence[int] | Array = ()) -> None:
        self.fit = fit
        self.rows = fit.rows
        self._removed = np.array(removed, int)
        put_back = fit.signal_of(self._removed)
        self.residuals = fit.residuals + put_back
        self._means = fit.means - put_back
        variances = row_variances(fit.rows, self._means, fit.tail.variance, SEARCH_VARIANCE_FLOOR)
        self._row_weights = fit.rows.taper / variances

    def best(
        self, windows: Sequence[Window], avoid: Array | None = None, reach: float = 0.0
    ) -> Candidate | None:
        """The best candidate in the windows, at least ``reach`` from each energy in ``avoid``."""
        searched = sum(high - low for low, high in windows)
        # Aliases differ in height by less than a grid loses, so all of them must be compared.
        many_aliases = self.rows.may_alias and searched * self.rows.t_max > len(self.rows)
        most = _MAX_CONTENDERS * (4 if many_aliases else 1)
        maxima = self._grid_maxima(windows, avoid, reach, most)
        if not maxima:
            return None
        least = min(_CONTENDER_HEIGHT * maxima[0].score, maxima[0].score)
        _, energies, spacings = np.array([each for each in maxima if each.score >= least]).T
        for _ in range(2 if many_aliases else 1):
            energies = self._newton_step(energies, spacings / 2)
        shapes = self.fit.shape(energies)
        norms = shapes**2 @ self._row_weights + 1e-300
        scores = shapes @ (self._row_weights * self.residuals) / norms**0.5
        return self.at(energies[scores.argmax()])

    def at(self, energy: float) -> Candidate:
        """The candidate at one energy."""
        shape = self.fit.shape(energy)
        weighted = self._row_weights * shape
        overlap = float(weighted @ self.residuals)
        norm = float(weighted @ shape) + 1e-300
        return Candidate(energy, max(overlap / norm, 0.0), overlap / np.sqrt(norm))

    def false_alarm(self, shape: Array, searched: float) -> float:
        """The chance that noise alone matches a shape this well, somewhere in a searched range."""
        rows = self.rows
        weighted = self._row_weights * shape
        overlap = float(weighted @ self.residuals)
        if overlap <= 0:
            return 1.0
        weight = overlap / float(weighted @ shape)

        def pvalue(tail_variance: float, dof: float) -> float:
            # Shot noise is taken as it is without the peak, which is the hypothesis under test.
            stderr = np.sqrt(weighted**2 @ row_variances(rows, self._means, tail_variance))
            return float(self._pvalue(overlap / stderr, dof, searched))

        n_parameters = self.fit.model.parameters.size + (0 if self._removed.size else 2)
        tail = estimate_tail(
            rows, self._means + weight * shape, self.residuals - weight * shape, n_parameters
        )
        # Weights sum to at most 1, which bounds the tail where few rows could not estimate it.
        others = np.delete(self.fit.weights, self._removed).sum()
        most_tail = (max(1 - others - weight, 0) + 3 * self.weight_stderr) ** 2
        if rows.inverse_shots.all() and tail.variance <= most_tail:
            return min(pvalue(*tail), pvalue(most_tail, np.inf))
        return pvalue(*tail)

    def detection_limit(self, searched: float, confidence: float) -> float:
        """The weight that would be significant with this chance, wherever it lay."""
        scores = np.geomspace(1, 1e3, 400)
        significant = self._pvalue(scores, self.fit.tail.dof, searched) < ALPHA_DETECTION
        threshold = scores[significant.argmax() or -1]
        return min(float((threshold + ndtri(confidence)) * self.weight_stderr), 1.0)

    @property
    def weight_stderr(self) -> float:
        """The standard error of a new component's weight."""
        power = self._row_weights * self.fit.envelope**2
        return float(np.sqrt(2 * (power * self._row_weights) @ self.fit.variances) / power.sum())

    def _pvalue(self, score: Array | float, dof: float, searched: float) -> Array:
        power = self._row_weights * self.fit.envelope**2
        t_rms = np.sqrt(power @ self.rows.times**2 / power.sum())
        return rice_pvalue(score, dof=dof, searched=searched, t_rms=t_rms)

    @cached_property
    def _fourier_terms(self) -> tuple[Array, Array]:
        """The coefficients of Σ W·r·g, and of the part of Σ W·g² that varies with θ."""
        rotation = np.exp(1j * self.fit.phases)
        weights = self._row_weights * self.fit.envelope
        return weights * self.residuals * rotation, weights * self.fit.envelope * rotation**2

    def _scores(self, start: float, spacing: float, size: int) -> Array:
        """Σ W·r·g / sqrt(Σ W·g²) on a grid. Its square is the fall in χ²."""
        linear, quadratic = self._fourier_terms

        def transform(times: Array, terms: Array) -> Array:
            return _fourier.on_grid(times, terms, start, spacing, size, accuracy=_FFT_ACCURACY).real

        overlaps = transform(self.rows.times, linear)
        power = float(self._row_weights @ self.fit.envelope**2)
        if self.rows.balanced:
            return overlaps / np.sqrt(power / 2)
        powers = np.maximum(power + transform(2 * self.rows.times, quadratic), 0.05 * power)
        return overlaps / np.sqrt(powers / 2)

    def _grid_maxima(
        self, windows: Sequence[Window], avoid: Array | None, reach: float, most: int
    ) -> list[_GridMaximum]:
        """The highest few maxima of the score on a coarse grid, highest first."""
        t_max = self.rows.t_max
        widest = _COARSE_SPACING / t_max * (1 if self.rows.balanced else 0.5)
        maxima: list[_GridMaximum] = []
        for low, high in windows:
            n_points = max(int((high - low) / widest) + 2, _FEWEST_POINTS)
            spacing = (high - low) / (n_points - 1)
            peak_points = int(2 / (t_max * spacing)) + 1
            for first, size in _fourier.chunks(n_points):
                start = low + first * spacing
                scores = self._scores(start, spacing, size)
                for centre in () if avoid is None else avoid - start:
                    edges = np.ceil(np.array([centre - reach, centre + reach]) / spacing)
                    scores[slice(*edges.clip(0, size).astype(int))] = -np.inf
                for _ in range(most):
                    j = int(scores.argmax())
                    least = _CONTENDER_HEIGHT * max(maxima).score if maxima else -np.inf
                    if scores[j] == -np.inf or scores[j] < least:
                        break
                    maxima.append(_GridMaximum(float(scores[j]), start + j * spacing, spacing))
                    scores[max(j - peak_points, 0) : j + peak_points + 1] = -np.inf
        return sorted(maxima, reverse=True)[:most]

    def _newton_step(self, energies: Array, limits: Array) -> Array:
        """The energies, each moved towards the maximum of Σ W·r·g by at most its limit."""
        times = self.rows.times
        terms = self._fourier_terms[0] * times * np.exp(1j * np.outer(energies, times))
        slopes = -terms.imag.sum(axis=1)
        curvatures = terms.real @ times
        steps = slopes / np.where(curvatures > 0, curvatures, np.inf)
        return energies + np.clip(steps, -limits, limits)
