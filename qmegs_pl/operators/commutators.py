"""A bound on a product formula's error that needs no state vector."""

from itertools import pairwise

import numpy as np

from .._checks import Array
from .formula import FOURTH_ORDER, Formula
from .paulis import qubits

# The exact count of non-zero double commutators takes cubic time, so it stops at this many terms.
_CUBIC_TERMS = 2000


def commutator_bound(formula: Formula) -> float:
    """C in ‖S(τ) - exp(-iHτ)‖ ≤ C·τ^(order+1), with each nested commutator bounded on its own."""
    paulis = formula.paulis
    order = formula.order
    if paulis.large:
        # Of two terms that anticommute, at most one is diagonal.
        paired = min(paulis.norm, 2 * max(paulis.norm - paulis.diagonal.norm, 0))
        return _coarse_bound(order, paired * paulis.most_clash, paulis.most_clash)
    n = paulis.n_qubits
    groups = [paulis.terms(layer) for layer, _ in formula.sweep]
    terms = [j for group in groups for j in group]
    shares = np.repeat([share for _, share in formula.sweep], [*map(len, groups)])
    sizes = np.abs(paulis.coefficients[terms]) * shares
    bits = np.zeros((len(terms), 2 * n), np.float32)
    for row, j in enumerate(terms):
        bits[row, qubits(paulis.words[j][0] << n | paulis.words[j][1], 2 * n)] = 1

    def clashes(rows: slice, columns: slice) -> Array:
        return (np.roll(bits[rows], n, axis=1) @ bits[columns].T) % 2

    edges = np.cumsum([0, *map(len, groups)])
    spans = [slice(a, b) for a, b in pairwise(edges)]
    # For each term, the total size of the terms that anticommute with it.
    against = np.concatenate([clashes(span, slice(None)) @ sizes for span in spans])
    if order == 1:
        return float(sizes @ against / 2)
    if order == 4:
        return _fourth_order(float(sizes @ against), against.max())

    total = 0.0
    for span in spans[:-1]:
        rest = slice(span.stop, None)
        clash = clashes(span, rest)
        own = sizes[span]
        later = sizes[rest]
        against[rest] -= own @ clash
        # [c, [b, a]] is non-zero if a and b anticommute, and c does with just one of them.
        outer = (clash @ later)[:, None] + against[rest]
        if len(terms) <= _CUBIC_TERMS:
            outer -= 2 * (clash * later) @ clashes(rest, rest)
        total += 4 * own @ (clash * (outer / 12 + (own @ clash) / 24)) @ later
    return float(total)


def _coarse_bound(order: int, pairs: float, clash: float) -> float:
    """The same sums, with every term taken to be as bad as the worst. See `_fourth_order`."""
    if order == 4:
        return _fourth_order(pairs, clash)
    return pairs / 2 if order == 1 else 4 * (pairs / 2) * (2 * clash / 12 + clash / 24)


def _fourth_order(pairs: float, clash: float) -> float:
    """The k-th term of a non-zero nested commutator anticommutes with one of the k before it.

    Args:
        pairs: Σ\\|c·c'| over the terms that anticommute, in both orders.
        clash: The most Σ\\|c| that anticommutes with any one term.
    """
    nested = pairs * 2 * 4 * 6 * 8 * clash**3
    return float(np.abs(FOURTH_ORDER).sum() ** 5 * nested / 120)
