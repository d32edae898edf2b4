"""Finds the levels of a signal between several states, and tests the rank of each.

The search starts from the levels of the states' mean signal. It then raises ranks, splits levels
and adds those at peaks of the filtered residuals' Frobenius norm, as long as a test asks for it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement, permutations

import numpy as np
import scipy.linalg
from scipy.special import chdtrc, chdtri

from .. import _fourier
from .._checks import Array
from .fit import Fit, project_out, solve
from .matrices import CrossRows, MatrixFit, MatrixModel
from .model import Model
from .options import FitOptions
from .thresholds import ALPHA_GOF, Z_STRICT

# All energies are scanned if their grid has at most this many points, at this spacing × t_max.
_MOST_POINTS = 2**18
_SPACING = 0.5
# Otherwise the scan reaches this many times 1 / t_max from the levels that are known.
_REACH = 100.0
# Exact means would otherwise be explained down to rounding.
_LEAST_WEIGHT = 1e-6
# The ridge that keeps a linear fit of overlapping levels from running away.
_RIDGE = 1e-3
# A vector lies among others if this share of its length does.
_PARALLEL = 0.9


@dataclass(frozen=True)
class MatrixScore:
    """The eigenvalues, ascending, of a Hermitian matrix that would best improve a fit.

    Attributes:
        vectors: The vector that goes with each, one a line.
        stderrs: The standard error of each.
        dof: The number of its entries. Of noise alone, no eigenvalue over its error passes the
            square root of a χ² with this many degrees of freedom.
        chi2: The improvement.
    """

    values: Array
    vectors: Array
    stderrs: Array
    dof: int
    chi2: float

    def threshold(self, alpha: float) -> float:
        """What the largest eigenvalue would pass only with the chance alpha, if it were noise."""
        return max(float(np.sqrt(chdtri(self.dof, alpha)) * self.stderrs[-1]), _LEAST_WEIGHT)


def matrix_score_test(
    fit: MatrixFit, basis: Array, wave: Array, *, traceless: bool = False
) -> MatrixScore | None:
    """The score test of one more term Σ X_ab·conj(basis_a)·basis_b, times a wave.

    Args:
        traceless: Whether the identity is in the fit already. X_00 is then held at 0.
    """
    n = len(basis)
    sectors = fit.rows.sectors[np.abs(basis).argmax(axis=1)]
    units = _hermitian_units(sectors, fit.rows.real)[traceless:]
    if not len(units):
        return None
    signals = fit.signals(basis.conj().T @ units @ basis, wave)
    influence = fit.influence(project_out(signals, fit.jacobian, fit.row_weights))
    sizes = influence @ fit.residuals
    covariance = (influence * fit.variances) @ influence.T
    matrix = np.tensordot(sizes, units, 1)
    # Sectors are kept apart by hand, since equal eigenvalues could mix them.
    values = np.empty(n)
    vectors = np.zeros((n, n), complex)
    for inside in (np.flatnonzero(sectors == each) for each in np.unique(sectors)):
        block = np.ix_(inside, inside)
        part = matrix[block].real if fit.rows.real else matrix[block]
        values[inside], vectors[block] = np.linalg.eigh(part)
    slopes = np.einsum("ak,pab,bk->kp", vectors.conj(), units, vectors).real
    stderrs = np.sqrt(np.einsum("kp,pq,kq->k", slopes, covariance, slopes).clip(0))
    order = values.argsort()
    return MatrixScore(
        values=values[order],
        vectors=(vectors.conj().T @ basis)[order],
        stderrs=stderrs[order],
        dof=sizes.size,
        chi2=float(sizes @ solve(covariance, sizes)),
    )


def _hermitian_units(sectors: Array, real: bool) -> Array:
    """A basis of the Hermitian matrices that keep sectors apart. The first has X_00 alone."""
    units = []
    for a, b in combinations_with_replacement(range(sectors.size), 2):
        if sectors[a] != sectors[b]:
            continue
        for phase in (1,) if real or a == b else (1, 1j):
            unit = np.zeros((sectors.size, sectors.size), complex)
            unit[a, b] = phase
            unit[b, a] = np.conj(phase)
            units.append(unit)
    return np.array(units)


def rank_test(fit: MatrixFit, level: int) -> MatrixScore | None:
    """A level's weight matrix on the directions that its vectors leave out, if there are any."""
    sectors = fit.rows.sectors
    basis = []
    for inside in (sectors == each for each in np.unique(sectors)):
        own = fit.model.vectors_of(level)[:, inside]
        own = own[np.abs(own).any(axis=1)]
        own = own.real if fit.rows.real else own.conj()
        left_out = scipy.linalg.null_space(own).T if own.size else np.eye(inside.sum())
        basis += list(left_out @ np.eye(sectors.size)[inside])
    if not basis:
        return None
    return matrix_score_test(fit, np.array(basis), fit.wave(fit.model.energies[level]))


def splitting_test(fit: MatrixFit, level: int) -> MatrixScore | None:
    """How the energies of a level's vectors differ, if it has several."""
    wave = -1j * fit.rows.times * fit.wave(fit.model.energies[level])
    return matrix_score_test(fit, fit.model.vectors_of(level), wave, traceless=True)


def rank_alpha(fit: MatrixFit, options: FitOptions) -> float:
    """The chance of error in one test of a rank. All those that could be made share the risk."""
    n_levels = int(np.count_nonzero(fit.weights >= options.min_weight / 2))
    return (1 - options.confidence) / max(n_levels * (fit.rows.n_states - 1), 1)


def search(rows: CrossRows, options: FitOptions, mean: Fit) -> MatrixFit:
    """The joint fit, given that of the states' mean signal."""
    noise = {name: value for name, value in mean.model.noise.items() if name in rows.noise_terms}
    empty = MatrixFit(rows, MatrixModel.empty(rows, noise))
    fit = empty.refitted(*_starting_vectors(empty, mean.model))
    for _ in range(4 * rows.n_states + 8):
        better = (each for each in _larger(fit, options) if each.chi2(fit) - each.chi2() > 1)
        if (larger := next(better, None)) is None:
            break
        fit = larger
    while (simpler := next(_simpler(fit, options), None)) is not None:
        fit = simpler
    return fit


def _starting_vectors(empty: MatrixFit, mean: Model) -> tuple[Array, Array]:
    """Energies and vectors to start from, by a linear fit of each entry on its own.

    They must have nearly the full ranks. What is left out acts as noise, and can hide the rest.
    """
    rows = empty.rows
    n_states = rows.n_states
    n_levels = len(mean)
    waves = empty.wave(mean.energies)
    waves = np.where(rows.bras > rows.kets, waves.conj(), waves)
    matrices = np.zeros((n_levels, n_states, n_states), complex)
    variances = np.zeros(n_levels)
    pairs = np.sort([rows.bras, rows.kets], axis=0)
    for bra, ket in np.unique(pairs, axis=1).T if n_levels else ():
        own = (pairs[0] == bra) & (pairs[1] == ket)
        n_parts = 1 if rows.real or bra == ket else 2
        columns = np.vstack([waves[:, own].real, -waves[:, own].imag][:n_parts])
        weighted = columns * rows.taper[own]
        inverse = solve(weighted @ columns.T, np.eye(len(columns)), _RIDGE)
        sizes = inverse @ weighted @ empty.residuals[own]
        scatter = np.average((empty.residuals[own] - sizes @ columns) ** 2, weights=rows.taper[own])
        matrices[:, bra, ket] = [1, 1j][:n_parts] @ sizes.reshape(n_parts, n_levels)
        variances = np.maximum(variances, n_parts * scatter * np.diag(inverse)[:n_levels])
    values, vectors = np.linalg.eigh(matrices.real if rows.real else matrices, "U")
    # The eigenvalues of a matrix of noise reach about twice the root of its size.
    floor = np.maximum(3 * np.sqrt(n_states * variances), _RIDGE * values[:, -1])
    kept = values > floor[:, None]
    values[:, -1] = np.where(kept[:, -1], values[:, -1], n_states * mean.weights)
    kept[:, -1] = True
    levels, columns = np.nonzero(kept)
    lengths = np.sqrt(values[kept])[:, None]
    return mean.energies[levels], lengths * vectors[levels, :, columns].conj()


def _larger(fit: MatrixFit, options: FitOptions) -> Iterator[MatrixFit]:
    """Fits with more vectors at their levels, with a level split, or with a new one."""
    model = fit.model
    energies = model.energies[model.level_index]
    alpha = rank_alpha(fit, options)

    def plus(at: list[float], scores: list[MatrixScore]) -> MatrixFit:
        added = [each.values[-1] ** 0.5 * each.vectors[-1] for each in scores]
        return fit.refitted(np.append(energies, at), np.vstack([model.vectors, *added]))

    higher_rank = {
        k: score
        for k in range(len(model))
        if (score := rank_test(fit, k)) and score.values[-1] > score.threshold(alpha)
    }
    if higher_rank:
        yield plus([model.energies[k] for k in higher_rank], [*higher_rank.values()])
    for k in range(len(model)):
        if (split := splitting_test(fit, k)) and chdtrc(split.dof, split.chi2) < ALPHA_GOF:
            others = model.level_index != k
            shifts = np.clip(split.values - split.values.mean(), -fit.lobe, fit.lobe)
            moved = np.append(energies[others], model.energies[k] + shifts)
            yield fit.refitted(moved, np.vstack([model.vectors[others], split.vectors]))
    energy, n_trials = _highest_residual(fit, options)
    new = matrix_score_test(fit, np.eye(fit.rows.n_states), fit.wave(energy))
    if new and new.values[-1] > new.threshold(ALPHA_GOF / n_trials):
        yield plus([energy], [new])


def _simpler(fit: MatrixFit, options: FitOptions) -> Iterator[MatrixFit]:
    """Fits without a vector that fails its test, or with two that the data cannot part."""
    model = fit.model
    energies = model.energies[model.level_index]
    ranks = np.bincount(model.level_index, minlength=len(model))
    alpha = rank_alpha(fit, options)
    numbers_an_entry = 1 if model.real else 2
    for k in range(len(model)):
        last = np.flatnonzero(model.level_index == k)[-1]
        size = np.linalg.norm(model.vectors[last]) ** 2
        spare = fit.rows.n_states - ranks[k] + 1
        needed = chdtri(spare + numbers_an_entry * spare * (spare - 1) // 2, alpha)
        # The error is the one at the fit, so a doubtful vector is tested by leaving it out.
        if size < max(np.sqrt(needed) * fit.norm_stderr(last), _LEAST_WEIGHT):
            without = fit.refitted(np.delete(energies, last), np.delete(model.vectors, last, 0))
            if size < _LEAST_WEIGHT or fit.chi2(without) - fit.chi2() < needed:
                yield without
    for k in range(len(model) - 1):
        pair = slice(k, k + 2)
        gap = model.energies[k + 1] - model.energies[k]
        gap_stderr = abs(np.sum(fit.covariance[pair, pair] * [[1, -1], [-1, 1]])) ** 0.5
        if gap < min(fit.lobe, 2 * Z_STRICT * gap_stderr):
            mean = np.average(model.energies[pair], weights=fit.weights[pair])
            in_pair = np.isin(model.level_index, (k, k + 1))
            merged = fit.refitted(np.where(in_pair, mean, energies), model.vectors)
            dof = 1 + numbers_an_entry * ranks[k] * ranks[k + 1]
            if chdtrc(dof, max(fit.chi2(merged) - fit.chi2(), 0)) >= ALPHA_GOF:
                yield merged
    for k, other in permutations(range(len(model)), 2):
        near = abs(k - other) == 1 and np.ptp(model.energies[[k, other]]) < fit.lobe
        if near and ranks[k] == 1 < ranks[other] and (joined := _joined(fit, k, other)):
            dof = 1 + numbers_an_entry * (fit.rows.n_states - ranks[other] + 1)
            if fit.chi2(joined) - fit.chi2() < chdtri(dof, ALPHA_GOF):
                yield joined


def _joined(fit: MatrixFit, single: int, multiple: int) -> MatrixFit | None:
    """The fit in which a level of one vector takes over that direction from its neighbour.

    One eigenvector can otherwise stay spread over both, to either side of its true energy.
    """
    model = fit.model
    (vector,) = model.vectors_of(single)
    theirs = model.vectors_of(multiple)
    shares = vector @ np.linalg.pinv(theirs)
    if np.linalg.norm(shares @ theirs) < _PARALLEL * np.linalg.norm(vector):
        return None
    sizes = np.linalg.norm([vector, shares @ theirs / np.linalg.norm(shares)], axis=1) ** 2
    energy = np.average(model.energies[[single, multiple]], weights=sizes)
    left = scipy.linalg.null_space(shares.conj()[None]).T @ theirs
    others = ~np.isin(model.level_index, (single, multiple))
    energies = [*model.energies[model.level_index[others]], energy]
    energies += [model.energies[multiple]] * len(left)
    vectors = [model.vectors[others], vector * np.sqrt(sizes.sum() / sizes[0]), left]
    return fit.refitted(np.array(energies), np.vstack(vectors))


def _highest_residual(fit: MatrixFit, options: FitOptions) -> tuple[float, float]:
    """Where the filtered residuals have their largest Frobenius norm, and the number of trials."""
    rows = fit.rows
    spacing = _SPACING / rows.t_max
    windows = [options.search_window(fit.lobe)]
    if options.width > _MOST_POINTS * spacing:
        windows = options.windows_around(fit.model.energies, _REACH / rows.t_max) or [(0, spacing)]
    terms = fit.row_weights * fit.envelope * fit.residuals * np.exp(1j * fit.phases)
    entries = rows.bras * rows.n_states + rows.kets
    maxima = []
    for low, high in windows:
        norms = np.zeros(int((high - low) / spacing) + 1)
        for own in (entries == each for each in np.unique(entries)):
            filtered = _fourier.on_grid(
                rows.times[own], terms[own], low, spacing, norms.size, accuracy=1e-3
            )
            norms += np.abs(filtered) ** 2 / (fit.row_weights[own] @ fit.envelope[own] ** 2)
        maxima.append((norms.max(), low + spacing * norms.argmax()))
    return max(maxima)[1], 1 + sum(high - low for low, high in windows) * rows.t_max
