"""The model of a signal between several states, Z(t) = Σ W_k·exp(-iE_k·t), and its joint fit.

Each weight matrix is held as W_lr = Σ conj(a_l)·a_r over a few *vectors* a, so that it is positive
semidefinite, and its rank is their number. A vector is the states' overlaps with one eigenvector.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from .._checks import Array
from ..signal import Signal, count_states, select
from .fit import Fit, refine
from .model import Model
from .rows import Rows

# A vector of this length has a weight at the rounding of double precision.
_LEAST_LENGTH = 1e-7


@dataclass(frozen=True)
class CrossRows(Rows):
    """Rows with their states. A negative time is the conjugate of the entry the other way round.

    Attributes:
        sectors: For each state, a label. Entries between different labels are 0.
        real: Whether the weight matrices are known to be real.
    """

    bras: Array
    kets: Array
    sectors: Array
    real: bool

    @classmethod
    def between(cls, signal: Signal) -> CrossRows:
        n = count_states(signal)
        pairs = np.array([signal.bras, signal.kets])
        pairs = np.sort(pairs, 0) if signal.real else np.where(signal.times < 0, pairs[::-1], pairs)
        sectors = np.array(signal.sectors or [0] * n)
        _check_complete(pairs[:, signal.times != 0], sectors)
        entries = pairs[0] * n + pairs[1]
        parts = {entry: Rows.of(select(signal, entries == entry)) for entry in np.unique(entries)}
        columns = {
            name: np.concatenate([getattr(part, name) for part in parts.values()])
            for name in (each.name for each in fields(Rows))
            if name not in ("reversed", "index", "share")
        }
        row_entries = np.repeat([*parts], [*map(len, parts.values())])
        columns["bras"], columns["kets"] = np.divmod(row_entries, n)
        order = columns["times"].argsort(kind="stable")
        return cls(
            **{name: column[order] for name, column in columns.items()},
            reversed=bool(signal.backwards.any()),
            index=np.empty(0, int),
            share=np.empty(0),
            sectors=sectors,
            real=signal.real,
        )

    @property
    def n_states(self) -> int:
        return self.sectors.size


def _check_complete(pairs: Array, sectors: Array) -> None:
    missing = sectors[:, None] == sectors
    missing[*pairs] = False
    missing[*pairs[::-1]] = False
    if missing.any():
        bra, ket = np.argwhere(missing)[0]
        raise ValueError(
            f"No row is between the states {bra} and {ket}, and counting a level's eigenvectors "
            "needs every pair. Measure that pair. Or, if a symmetry makes it 0 at all times, give "
            "the two states different labels in the signal's sectors."
        )


@dataclass(frozen=True)
class MatrixModel(Model):
    """Energies with their vectors. Each of ``weights`` is 1, since the vectors carry the size.

    Attributes:
        vectors: One a line, with an entry for each state.
        level_index: Each vector's level.
        free: Which entries of each vector lie in its sector. The others are 0.
    """

    vectors: Array = field(default_factory=lambda: np.empty((0, 0), complex))
    level_index: Array = field(default_factory=lambda: np.empty(0, int))
    free: Array = field(default_factory=lambda: np.empty((0, 0), bool))
    real: bool = False

    @classmethod
    def empty(cls, rows: CrossRows, noise: dict[str, float]) -> MatrixModel:
        vectors = np.empty((0, rows.n_states), complex)
        return cls(noise=noise, vectors=vectors, free=vectors.real > 0, real=rows.real)

    @property
    def parameters(self) -> Array:
        """Energies, then the vectors' real and any imaginary parts, then noise."""
        entries = self._flattened(self.vectors)
        return np.concatenate([self.energies, entries, list(self.noise.values())])

    @property
    def non_negative(self) -> Array:
        noise = Model(noise=self.noise).non_negative
        return np.append(np.zeros(self.parameters.size - noise.size, bool), noise)

    def with_parameters(self, values: Array) -> MatrixModel:
        values = np.where(self.non_negative, np.maximum(values, 0), values)
        energies, entries, noise = np.split(values, [len(self), values.size - len(self.noise)])
        vectors = np.zeros_like(self.vectors)
        vectors[self.free] = entries if self.real else [1, 1j] @ entries.reshape(2, -1)
        named = dict(zip(self.noise, noise.tolist(), strict=True))
        return replace(self, energies=energies, vectors=vectors, noise=named)

    def vectors_of(self, levels: Array | int) -> Array:
        return self.vectors[np.isin(self.level_index, levels)]

    def matrix(self, levels: Array | int) -> Array:
        """The summed weight matrix of some levels."""
        own = self.vectors_of(levels)
        return own.conj().T @ own

    def norm_gradient(self, vectors: Array | int) -> Array:
        """The derivative in the parameters of the summed squares of some vectors."""
        chosen = np.zeros_like(self.vectors)
        chosen[vectors] = 2 * self.vectors[vectors]
        entries = self._flattened(chosen)
        return np.concatenate([np.zeros(len(self)), entries, np.zeros(len(self.noise))])

    def arranged(self, energies: Array, vectors: Array, sectors: Array) -> MatrixModel:
        """The levels of some vectors, which share one where their energies are equal.

        A level's vectors are made orthogonal, each within one sector, and are sorted by size.
        """
        levels = {}
        for energy in np.unique(energies):
            if own := self._orthogonal(vectors[energies == energy], sectors):
                levels[energy] = own
        every = [vector for own in levels.values() for vector in own]
        vectors = np.reshape(every, (-1, sectors.size)) + 0j
        return replace(
            self,
            energies=np.array([*levels]),
            weights=np.ones(len(levels)),
            vectors=vectors,
            level_index=np.repeat(np.arange(len(levels)), [*map(len, levels.values())]),
            free=sectors[np.abs(vectors).argmax(axis=1), None] == sectors,
        )

    def _orthogonal(self, vectors: Array, sectors: Array) -> list[Array]:
        found = []
        for inside in (sectors == each for each in np.unique(sectors)):
            block = vectors[:, inside]
            _, lengths, directions = np.linalg.svd(block.real if self.real else block, False)
            for length, direction in zip(lengths, directions, strict=True):
                if length > _LEAST_LENGTH:
                    vector = np.zeros(sectors.size, complex)
                    vector[inside] = length * direction
                    found.append(vector)
        return sorted(found, key=lambda vector: -np.linalg.norm(vector))

    def _flattened(self, vectors: Array) -> Array:
        entries = vectors[self.free]
        return entries.real if self.real else np.append(entries.real, entries.imag)


class MatrixFit(Fit):
    """Levels set against the rows of every entry. Variances and errors are as for one state."""

    rows: CrossRows
    model: MatrixModel

    def _shapes(self) -> Array:
        rows = self.rows
        matrices = [self.model.matrix(k) for k in range(len(self.model))]
        entries = np.reshape(matrices, (-1, rows.n_states, rows.n_states))[:, rows.bras, rows.kets]
        self._waves = self.wave(self.model.energies)
        self._signals = entries * self._waves
        return self._signals.real

    @cached_property
    def weights(self) -> Array:
        """The states' mean overlap with each level."""
        squares = (np.abs(self.model.vectors) ** 2).sum(axis=1)
        return np.bincount(self.model.level_index, squares, len(self.model)) / self.rows.n_states

    def wave(self, energies: Array | float) -> Array:
        """What a weight of 1 adds to each row, before the real part is taken."""
        angles = np.multiply.outer(energies, self.rows.times) + self.phases
        return np.exp(-1j * angles) * self.envelope

    def signals(self, matrices: Array, wave: Array) -> Array:
        """The rows' means for each of some matrices."""
        return (matrices[:, self.rows.bras, self.rows.kets] * wave).real

    def shape_like(self, members: Array, energies: Array) -> Array:
        matrix = self.model.matrix(members) / self.weights[members].sum()
        return self.signals(matrix[None], self.wave(energies))

    @cached_property
    def phase_slopes(self) -> Array:
        return -self._signals.imag

    @cached_property
    def jacobian(self) -> Array:
        rows = self.rows
        model = self.model
        vectors, states = np.nonzero(model.free)
        own = model.vectors[vectors]
        waves = self._waves[model.level_index[vectors]]
        as_bra = (rows.bras == states[:, None]) * own[:, rows.kets] * waves
        as_ket = (rows.kets == states[:, None]) * own[:, rows.bras].conj() * waves
        parts = [(as_bra + as_ket).real] + ([] if model.real else [(as_bra - as_ket).imag])
        return np.vstack([self.slopes, *parts, *map(self.noise_slope, model.noise)])

    def jacobian_without(self, energies: Array, weights: Array) -> Array:
        model = self.model
        fixed = [*np.eye(len(self.jacobian))[energies]]
        fixed += [model.norm_gradient(model.level_index == k) for k in weights]
        return null_space(np.array(fixed)).T @ self.jacobian

    def norm_stderr(self, vectors: Array | int) -> float:
        """The standard error of the summed squares of some vectors."""
        gradient = self.model.norm_gradient(vectors)
        return float(np.sqrt(abs(gradient @ self.covariance @ gradient)))

    def refitted(self, energies: Array, vectors: Array) -> MatrixFit:
        """The best fit from a start at these vectors, each with its energy."""
        rows = self.rows
        best = refine(MatrixFit(rows, self.model.arranged(energies, vectors, rows.sectors))).model
        arranged = best.arranged(best.energies[best.level_index], best.vectors, rows.sectors)
        return MatrixFit(rows, arranged)
