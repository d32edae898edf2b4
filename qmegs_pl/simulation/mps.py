"""quimb's matrix product state, with a count of what truncation has taken from it.

quimb's own circuits show that loss only in the norm. Rounding hides any amplitude below 1e-8 there,
and the norm falls as the square of each step's loss, so it shows nothing of many short steps.
"""

import copy
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np

from .. import _optional
from .._checks import Array

# Schmidt coefficients below this share of the largest are rounding. They are always dropped, and a
# cut that takes no more than ten times this is not counted.
_ROUNDING = 1e-12
_EXACT = {"cutoff": _ROUNDING, "cutoff_mode": "rel"}


class Limits(NamedTuple):
    """What each bond keeps: at most so many Schmidt coefficients, above a share of the largest."""

    max_bond: int | None = None
    cutoff: float = 0.0

    def can_truncate(self, n_qubits: int) -> bool:
        """Whether some state of so many qubits would lose more than rounding."""
        return (self.max_bond or math.inf) < 2 ** (n_qubits // 2) or self.cutoff > _ROUNDING


class Dense(NamedTuple):
    """A gate's matrix on the neighbouring qubits that begin at ``first``."""

    first: int
    array: Array


class Products(NamedTuple):
    """A gate Σ_k ⊗_q array[q, k] of 2 × 2 factors, on the neighbours that begin at ``first``."""

    first: int
    array: Array


Gate = Dense | Products


class MatrixProductState:
    """quimb's state of qubits in a line, which begins as all zeros. It is never normalised again.

    Each cut is made at the state's orthogonality centre, so it is a projection of the whole state.
    """

    def __init__(self, n_qubits: int, limits: Limits) -> None:
        self._limits = limits
        self._state = _quimb().MPS_computational_state("0" * n_qubits, dtype="complex128")
        # quimb keeps the orthogonality centre here.
        self._centre = {"cur_orthog": (0, 0)}
        self._earlier_loss = 0.0
        self._pass_loss = 0.0
        self._last_cut = -1, 1

    @property
    def truncation(self) -> float:
        """A bound on the distance from the state that the gates would have given with no cuts.

        The cuts of one pass along the line take orthogonal pieces, which add in quadrature.
        Those of different passes could line up, so the passes add in size.
        """
        return self._earlier_loss + self._pass_loss

    @property
    def bond(self) -> int:
        """The largest bond dimension."""
        return int(self._state.max_bond() or 1)

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in self._state.arrays)

    def after(self, gates: Iterable[Gate]) -> Self:
        """The state once some gates have acted."""
        state = self._copy()
        for gate in gates:
            state._apply(gate)
        return state

    def after_layers(self, layers: Iterable[Sequence[Gate]]) -> Self:
        """The same for layers of gates that commute, each listed from left to right.

        A layer runs from the end that is nearer to the centre, which spares moving that back.
        """
        state = self._copy()
        for gates in layers:
            on_the_right = 2 * state._centre["cur_orthog"][0] > state._state.L
            leftwards = on_the_right and all(isinstance(gate, Dense) for gate in gates)
            for gate in reversed(gates) if leftwards else gates:
                state._apply(gate, leftwards)
        return state

    def with_amplitudes(self, first: int, vector: Array) -> Self:
        """All zeros, but for a vector on the neighbouring qubits that begin at ``first``."""
        if vector.size == 2:
            return self.after([Dense(first, np.outer(vector, [1, 0]))])
        own = _quimb().MatrixProductState.from_dense(vector, **_EXACT)
        own.permute_arrays("lrp")
        # As an operator, it is the map from all zeros to that vector.
        arrays = [np.multiply.outer(each, [1, 0]) for each in own.arrays]
        state = self._copy()
        state._apply_operator(self._operator(first, arrays))
        return state

    def overlap(self, ket: Self, *, conjugate: bool = True) -> complex:
        """⟨self|ket⟩, or without ``conjugate`` the plain product of their amplitudes."""
        bra = self._state.conj() if conjugate else self._state
        return complex((bra & ket._state).contract(..., optimize="greedy"))

    def _copy(self) -> Self:
        state = copy.copy(self)
        state._state = self._state.copy()
        state._centre = dict(self._centre)
        return state

    def _apply(self, gate: Gate, leftwards: bool = False) -> None:
        state = self._state
        first = gate.first
        if isinstance(gate, Products):
            self._apply_operator(self._operator(first, _chained(gate.array)))
        elif len(gate.array) == 2:
            # A unitary on one qubit leaves the centre where it is.
            state[first].gate_(gate.array, state.site_ind(first))
        else:
            self._apply_dense(gate, leftwards)

    def _apply_dense(self, gate: Dense, leftwards: bool) -> None:
        """quimb's own `gate_split` does the same, but does not tell what it has cut."""
        state = self._state
        sites = range(gate.first, gate.first + len(gate.array).bit_length() - 1)
        state.canonicalize_((sites[0], sites[-1]), info=self._centre)
        tensors = {site: state[site] for site in sites}
        inputs = [*map(state.site_ind, sites)]
        outputs = [f"{each}'" for each in inputs]
        matrix = _quimb().Tensor(gate.array.reshape([2] * 2 * len(sites)), (*outputs, *inputs))
        block = _quimb().tensor_contract(*tensors.values(), matrix)
        block.reindex_(dict(zip(outputs, inputs, strict=True)))
        for site, following in pairwise(reversed(sites) if leftwards else sites):
            own = tensors[site]
            (bond,) = own.bonds(tensors[following])
            with self._cut(site, following) as options:
                kept = [index for index in own.inds if index != bond]
                isometry, block = block.split(kept, bond_ind=bond, get="tensors", **options)
            own.modify(data=isometry.transpose_like_(own).data)
        tensors[following].modify(data=block.transpose_like_(tensors[following]).data)

    def _operator(self, first: int, arrays: list[Array]) -> Any:
        """quimb's operator on some neighbours, from each one's bonds, output and input."""
        sites = range(first, first + len(arrays))
        return _quimb().MatrixProductOperator(arrays, sites=sites, L=self._state.L, shape="lrud")

    def _apply_operator(self, operator: Any) -> None:
        """quimb does not tell what it would cut here, so the cuts follow as a pass of their own."""
        *sites, _ = operator.gen_sites_present()
        self._state.gate_with_submpo_(operator, info=self._centre, **_EXACT)
        for site in sites:
            with self._cut(site, site + 1) as options:
                absorb = options.pop("absorb")
                self._state.left_compress_site(site, absorb=absorb, compress_opts=options)

    @contextmanager
    def _cut(self, site: int, following: int) -> Iterator[dict[str, Any]]:
        """quimb's options to cut a bond, as the centre crosses it. The loss is then counted."""
        told = {"error": math.nan}
        yield {
            "method": "svd",
            "max_bond": self._limits.max_bond,
            "cutoff": max(self._limits.cutoff, _ROUNDING),
            "cutoff_mode": "rel",
            "absorb": "right",
            "info": told,
        }
        self._centre["cur_orthog"] = following, following
        direction = following - site
        last_site, last_direction = self._last_cut
        if direction != last_direction or (site - last_site) * direction <= 0:
            self._earlier_loss += self._pass_loss
            self._pass_loss = 0.0
        self._last_cut = site, direction
        # A loss that quimb did not tell stays NaN, and the row is then refused.
        if not told["error"] <= 10 * _ROUNDING:
            self._pass_loss = math.hypot(self._pass_loss, told["error"])


def _chained(factors: Array) -> list[Array]:
    """A sum of products as an operator's tensors, whose bonds carry the number of the term."""
    same_term = np.eye(factors.shape[1])[:, :, None, None]
    return [factors[0], *(same_term * each for each in factors[1:-1]), factors[-1]]


@cache
def _quimb() -> ModuleType:
    return _optional.require("quimb.tensor", "The device default.tensor")
