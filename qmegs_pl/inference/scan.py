"""Where one more component would fit best, and how easily noise could fake it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtr

from .. import _fourier
from .._checks import Array, Window
from .model import WARY_FLOOR, Fit, row_variances, tail_variance
from .significance import FALSE_ALARM

_ACCURACY = 4e-3
# Coarse spacing × t_max: a peak loses at most 12% between points, and 4% at Gaussian times.
_COARSE = 1.0
# Coarse maxima this close to the highest might be higher in truth, so they are polished too.
_CONTENDER = 0.85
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


class Scan:
    """The score s(θ) = Σ W·r·g / sqrt(Σ W²·V·g²) of a fit's residuals r, g = cos(θt + phase).

    Args:
        fit: The fit whose residuals are searched.
        removed: Components whose signal is first put back into the residuals.
    """

    def __init__(self, fit: Fit, removed: Sequence[int] | Array = ()) -> None:
        self.fit, self.rows = fit, fit.rows
        self._removed = list(removed)
        taken = fit.model.weights[self._removed] @ fit.shapes[self._removed]
        self.residuals, self._means = fit.residuals + taken, fit.means - taken
        self._variances = row_variances(self.rows, self._means, fit.tail[0], WARY_FLOOR)
        self._weights = self.rows.trust / self._variances

    @cached_property
    def _terms(self) -> tuple[Array, Array]:
        turn = np.exp(1j * self.fit.phases)
        weights = self._weights * self.fit.envelope
        return weights * self.residuals * turn, weights * self.fit.envelope * turn**2

    def profile(self, start: float, spacing: float, size: int) -> Array:
        """Σ W·r·g / sqrt(Σ W·g²) on a grid. Its square is the fall in χ²."""
        linear, square = self._terms
        times = self.rows.times
        overlap = _fourier.on_grid(times, linear, start, spacing, size, accuracy=_ACCURACY).real
        total = float(self._weights @ self.fit.envelope**2)
        if self.rows.balanced:
            return overlap / np.sqrt(total / 2)
        ripple = _fourier.on_grid(2 * times, square, start, spacing, size, accuracy=_ACCURACY).real
        return overlap / np.sqrt(np.maximum(total + ripple, 0.05 * total) / 2)

    def best(
        self, windows: Sequence[Window], avoid: Array | None = None, reach: float = 0.0
    ) -> Candidate | None:
        """The best candidate in the windows, at least ``reach`` from each energy in ``avoid``."""
        spacing = _COARSE / self.rows.t_max * (1 if self.rows.balanced else 0.5)
        # Aliases differ in height by less than a grid loses, so all of them must be compared.
        many = self.rows.aliased and sum(b - a for a, b in windows) * self.rows.t_max > len(
            self.rows
        )
        most = _MAX_CONTENDERS * (4 if many else 1)
        tops: list[tuple[float, float, float]] = []
        for low, high in windows:
            n_points = max(int((high - low) / spacing) + 2, _FEWEST_POINTS)
            gap = (high - low) / (n_points - 1)
            for first, size in _fourier.chunks(n_points):
                start = low + first * gap
                values = self.profile(start, gap, size)
                for centre in () if avoid is None else (avoid - start) / gap:
                    edges = np.ceil([centre - reach / gap, centre + reach / gap]).clip(0, size)
                    values[int(edges[0]) : int(edges[1])] = -np.inf
                for _ in range(most):
                    j = int(values.argmax())
                    if values[j] == -np.inf or (tops and values[j] < _CONTENDER * max(tops)[0]):
                        break
                    tops.append((float(values[j]), start + j * gap, gap))
                    own = int(2 / (self.rows.t_max * gap)) + 1
                    values[max(j - own, 0) : j + own + 1] = -np.inf
        tops = sorted(tops, reverse=True)[:most]
        if not tops:
            return None
        least = min(_CONTENDER * tops[0][0], tops[0][0])
        energies, gaps = np.array([top[1:] for top in tops if top[0] >= least]).T
        for _ in range(1 + many):
            energies = self._polish(energies, gaps / 2)
        shapes = self.fit.shape(energies)
        norms = shapes**2 @ self._weights + 1e-300
        return self.at(energies[np.argmax(shapes @ (self._weights * self.residuals) / norms**0.5)])

    def _polish(self, energies: Array, limits: Array) -> Array:
        """A Newton step on Σ W·r·g."""
        times = self.rows.times
        terms = self._terms[0] * times * np.exp(1j * np.outer(energies, times))
        slopes, curvatures = -terms.imag.sum(axis=1), terms.real @ times
        return energies + np.clip(
            slopes / np.where(curvatures > 0, curvatures, np.inf), -limits, limits
        )

    def at(self, energy: float) -> Candidate:
        """The candidate at one energy."""
        shape = self.fit.shape(energy)
        weighted = self._weights * shape
        overlap, norm = float(weighted @ self.residuals), float(weighted @ shape) + 1e-300
        return Candidate(energy, max(overlap / norm, 0.0), overlap / np.sqrt(norm))

    def false_alarm(self, shape: Array, searched: float) -> float:
        """The chance that noise alone gives this good a match somewhere in a range of energies.

        Rice's formula for the up-crossings of a Student process with ν degrees of freedom gives
        P ≤ P(t_ν > s) + searched·t_rms/(2π)·(1 + s²/ν)^(-(ν-1)/2).
        """
        rows, weighted = self.rows, self._weights * shape
        overlap = float(weighted @ self.residuals)
        if overlap <= 0:
            return 1.0
        fitted = overlap / float(weighted @ shape) * shape
        n_parameters = self.fit.model.parameters.size + (0 if self._removed else 2)
        tail, freedom = tail_variance(
            rows, self._means + fitted, self.residuals - fitted, n_parameters
        )
        # Shot noise is taken as it would be without the peak, which is the hypothesis under test.
        variance = float(weighted**2 @ row_variances(rows, self._means, tail))
        chance = self._chance(overlap / np.sqrt(variance), freedom, searched)
        # Weights sum to at most 1, which bounds the tail where few rows could not estimate it.
        others = np.delete(self.fit.model.weights, self._removed).sum()
        spare = max(1 - others - overlap / float(weighted @ shape), 0) + 3 * self.weight_error
        if rows.inverse_shots.all() and tail <= spare**2:
            variance = float(weighted**2 @ row_variances(rows, self._means, spare**2))
            chance = np.minimum(chance, self._chance(overlap / np.sqrt(variance), np.inf, searched))
        return float(chance)

    def detection_limit(self, searched: float, confidence: float) -> float:
        """The weight that would be significant with this chance, wherever it lay."""
        freedom = self.fit.tail[1]
        scores = np.geomspace(1, 1e3, 400)
        score = scores[np.argmax(self._chance(scores, freedom, searched) < FALSE_ALARM) or -1]
        return min(float((score + ndtri(confidence)) * self.weight_error), 1.0)

    @property
    def weight_error(self) -> float:
        """The standard error of a new component's weight."""
        squares = self._weights * self.fit.envelope**2
        return float(np.sqrt(2 * (squares * self._weights) @ self.fit.variances) / squares.sum())

    def _chance(self, score: Array | float, freedom: float, searched: float) -> Array:
        rows, freedom = self.rows, min(freedom, 1e9)
        spread = self._weights * self.fit.envelope**2
        t_rms = np.sqrt(spread @ rows.times**2 / spread.sum())
        crossings = searched * t_rms / (2 * np.pi)
        crossings = crossings * np.exp(-(freedom - 1) / 2 * np.log1p(score**2 / freedom))
        return -np.expm1(-crossings - stdtr(freedom, -score))
