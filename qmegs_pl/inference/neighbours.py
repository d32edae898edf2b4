"""How far the levels that a fit has not found could put a peak from its eigenvalue.

docs/method.md derives each bound.
"""

import numpy as np
from scipy.linalg import qr
from scipy.optimize import brentq, nnls
from scipy.special import chdtrc

from .._checks import Array
from .fit import Fit, project_out
from .level_noise import cross_terms
from .options import EnergyRanges

#: Past this many lobes, a level too faint to be found moves a peak by a tenth of a standard error.
REACH_LOBES = 3.0
# Trial levels in each lobe. Any level between two of them is nearly their mixture.
_TRIALS_A_LOBE = 6


def weinstein_reach(
    *, stderr: float, variance: float, variance_stderr: float, share: float, z: float
) -> float:
    """How far from a peak's fitted mean a level that holds a share of its weight can lie.

    A share f at distance d from the mean makes the variance s² at least d²·f/(1 - f). So this is
    the most that a·σ + sqrt((s² + b·σ_s)·(1 - f)/f) reaches for a² + b² ≤ z².

    Args:
        stderr: The standard error σ of the mean.
        variance: The estimate of s². Where it is negative, χ² is counted from s² = 0.
        variance_stderr: Its standard error σ_s.
        share: The share f.
        z: The critical value.
    """
    angles = np.linspace(0, np.pi / 2, 16)
    moved = z * np.cos(angles) * stderr
    widened = np.hypot(z * np.sin(angles) * variance_stderr, min(variance, 0))
    return float(np.max(moved + np.sqrt((variance + widened) * (1 / share - 1))))


def fieller_reach(reach: float, *, weight: float, weight_stderr: float, z: float) -> float:
    """A shift's reach, widened for the error in the weight.

    The data measures weight × shift, so the shift is a ratio, and this is Fieller's interval.
    """
    relative = z * weight_stderr / weight
    return reach / np.sqrt(1 - relative**2) if relative < 1 else np.inf


def temple_shift(linear_shift: float, gap: float) -> float:
    """The shift δ that solves δ·(gap - δ) = linear_shift·gap, or infinity if none does.

    Levels a gap away move a peak of variance s² by s²/gap, if the gap is counted from the peak.
    It is counted from the moved level, which brings them closer. That is Temple's inequality.
    """
    if 4 * linear_shift > gap:
        return np.inf
    return 2 * linear_shift / (1 + np.sqrt(1 - 4 * linear_shift / gap))


class Profile:
    """The profile likelihood of one level, with any non-negative spectrum beyond a radius of it.

    The components near the level are dissolved into *trial levels*, on a fine grid and at their
    own energies. Far components, the noise and the level's own weight are refitted freely.

    Args:
        members: The components that make up the level's peak.
        energy: The level's energy, from which its shifts are counted.
        weight: The level's weight.
        radius: The distance from it at which the trial levels begin.

    Attributes:
        stderr: The level's standard error, were there no other level near it.
    """

    def __init__(
        self,
        fit: Fit,
        ranges: EnergyRanges,
        *,
        members: Array,
        energy: float,
        weight: float,
        radius: float,
    ) -> None:
        self._lobe = fit.lobe
        reach = min(REACH_LOBES * fit.lobe, (ranges.period or np.inf) / 2)
        spacing = fit.lobe / _TRIALS_A_LOBE
        distances = np.abs(ranges.difference(fit.model.energies, energy))
        # With several states, another level has a matrix of its own that no trial level shares.
        near = np.flatnonzero(distances < reach) if fit.rows.n_states == 1 else members
        dissolved = np.union1d(members, np.setdiff1d(near, cross_terms(fit)))
        # The grid steps both ways from the radius, so that a trial level lies just on it.
        edge = min(radius, reach)
        grid = np.append(np.arange(edge - spacing, 0, -spacing), np.arange(edge, reach, spacing))
        trials = fit.shape_like(members, energy + np.append(grid, -grid))
        self._outside = np.concatenate([grid, grid, distances[dissolved]]) >= radius
        self._n_inside_lobes = 2 * edge / fit.lobe

        step = 1e-3 / fit.t_rms
        below, level, above = fit.shape_like(members, energy + step * np.array([-1, 0, 1]))
        slope = weight * (above - below) / (2 * step)
        target = fit.residuals + fit.signal_of(dissolved) - weight * level
        free = np.vstack([fit.jacobian_without(dissolved, dissolved), level])
        columns = np.vstack([trials, fit.shapes[dissolved], slope, target])
        whitened = project_out(columns, free, fit.row_weights) * np.sqrt(fit.row_weights)
        # Only the columns' overlaps matter, and the triangular factor has them in a few lines.
        small = qr(whitened.T, mode="r", check_finite=False)[0][: len(columns)]
        self._trials = small[:, :-2] / (np.linalg.norm(small[:, :-2], axis=0) + 1e-300)
        self.stderr = 1 / (float(np.linalg.norm(small[:, -2])) + 1e-150)
        self._unit_slope = small[:, -2] * self.stderr
        self._target = small[:, -1]

    def reach(self, z: float) -> float:
        """The farthest shift at which χ² has risen by z², or infinity if that is past a lobe."""
        outside = self._trials[:, self._outside]
        best, least = self._best_shift(outside)
        limit = self._lobe / self.stderr

        def excess(shift: float) -> float:
            norm = _nnls(outside, self._target - shift * self._unit_slope)[1]
            return np.sqrt(max(norm**2 - least, 0)) - z

        def end(side: int) -> float:
            step = z
            while step < limit and excess(best + side * step) < 0:
                step *= 4
            if step >= limit or excess(best) >= 0:
                return np.inf
            return abs(brentq(excess, best, best + side * step, xtol=0.02, rtol=0.01))

        return self.stderr * max(end(-1), end(1))

    def inside_pvalue(self, z_scale: float = 1.0) -> float:
        """The p-value of there being no second level within the radius, by a likelihood ratio.

        Args:
            z_scale: A factor on the evidence, in standard errors.
        """
        _, without = self._best_shift(self._trials[:, self._outside])
        _, with_inside = self._best_shift(self._trials)
        # The weights cannot be negative, so about one in each lobe is free to fit the noise.
        dof = max(self._n_inside_lobes, 1)
        return float(chdtrc(dof, z_scale**2 * max(without - with_inside, 0)))

    def _best_shift(self, trials: Array) -> tuple[float, float]:
        """The best shift with some trial levels, in units of ``stderr``, and its χ²."""
        either_way = np.column_stack([trials, self._unit_slope, -self._unit_slope])
        sizes, norm = _nnls(either_way, self._target)
        return sizes[-2] - sizes[-1], norm**2


def _nnls(columns: Array, target: Array) -> tuple[Array, float]:
    if not columns.size:
        return np.empty(0), float(np.linalg.norm(target))
    return nnls(columns, target, maxiter=10_000)
