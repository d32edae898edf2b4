"""A product formula as passes through the three parts of a step, and as one-qubit matrices."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..operators.formula import Segment
from ..operators.paulis import letters, qubits
from .gates import PAULI, Gate
from .synthesis import Terms


class Shift(NamedTuple):
    """An addition to one term's coefficient times duration, in one run of one segment."""

    segment: int
    run: int
    term: int
    amount: float


class Pass(NamedTuple):
    """One way through a part.

    Attributes:
        duration: Of each of its layers. With None, only its Clifford gates run.
        shift: A leading term, and what is added to its coefficient times duration.
    """

    part: int
    forward: bool
    duration: float | None = None
    shift: tuple[int, float] | None = None

    def angle(self, terms: Terms, term: int) -> float:
        """A leading term's coefficient times duration."""
        added = self.shift[1] if self.shift and self.shift[0] == term else 0.0
        return terms.coefficients[term] * (self.duration or 0.0) + added


#: Passes in order, each lot with the number of times that it is repeated.
Route = list[tuple[tuple[Pass, ...], int]]


def route(terms: Terms, segments: list[tuple[Segment, int]], shift: Shift | None = None) -> Route:
    """The passes of a whole evolution, which leave no Clifford gate standing.

    Part -1 is the opening. `_walk` adds it, and any other gates that lie between two passes.
    """
    if terms.symmetric or not segments or segments[0][0][0][1] >= 0:
        return _route(terms, segments, shift)
    # A first-order formula runs backwards as the mirror image, so that both ways cost the same.
    if shift:
        last = len(segments[shift.segment][0]) - 1
        shift = shift._replace(segment=len(segments) - 1 - shift.segment, run=last - shift.run)
    lots = _route(terms, [(segment[::-1], n) for segment, n in segments[::-1]], shift)
    return [
        (tuple(each._replace(forward=not each.forward) for each in passes[::-1]), repeats)
        for passes, repeats in lots[::-1]
    ]


def _route(terms: Terms, segments: list[tuple[Segment, int]], shift: Shift | None) -> Route:
    lots: Route = []
    standing = -1
    held = list[Pass]()
    for s, (segment, repeats) in enumerate(segments):
        if repeats > 1:
            # What is repeated must end where it began.
            lots.append(((*held, *_walk(standing, 1)), 1))
            standing = 1
            held = []
        start = 0
        for _, group in groupby(segment, lambda run: terms.part_of(run[0], past_inner=False)):
            runs = list(group)
            part = terms.part_of(runs[0][0], past_inner=standing > 1)
            forward = standing <= part
            moved = None
            if shift and shift.segment == s and 0 <= shift.run - start < len(runs):
                moved = terms.leaders[shift.term], terms.taper.signs[shift.term] * shift.amount
            held += _walk(standing, part + (not forward))
            held.append(Pass(part, forward, float(runs[0][1]), moved))
            standing = part + forward
            start = start + len(runs)
        if repeats > 1:
            held += _walk(standing, 1)
            standing = 1
        lots.append((tuple(held), repeats))
        held = []
    lots.append((tuple(_walk(standing, -1)), 1))
    return [lot for lot in lots if lot[0]]


def _walk(start: int, end: int) -> Iterator[Pass]:
    """From the beginning of one part to that of another, by Clifford gates alone."""
    yield from (Pass(part, True) for part in range(start, end))
    yield from (Pass(part, False) for part in reversed(range(end, start)))


def multiplied_out(terms: Terms, lots: Route) -> list[Gate]:
    """A whole evolution of one qubit or none, in at most one two-qubit gate.

    The ancilla reads W = U₀†·U₁ of its two branches, so a controlled W serves. Gates that would
    follow on the other qubit are left out, since nothing reads it.
    """
    n = terms.paulis.n_qubits
    branches = np.array([np.eye(2, dtype=complex)] * 2)
    for passes, repeats in lots:
        branches = np.linalg.matrix_power(_branches(terms, passes), repeats) @ branches
    matrix = branches[0].conj().T @ branches[1]
    if not terms.taper.width:
        return [Gate("RZ", (n,), float(np.angle(matrix[0, 0])))]
    # W = exp(i·phase)·exp(-i·angle·σ), for σ along the axis (x, y, z).
    phase = np.angle(np.linalg.det(matrix)) / 2
    upper, lower = matrix[:, 0] * np.exp(-1j * phase)
    x = -lower.imag
    y = lower.real
    z = -upper.imag
    (qubit,) = qubits(terms.taper.active, n)
    return [
        Gate("RZ", (qubit,), -np.arctan2(y, x)),
        Gate("RY", (qubit,), -np.arctan2(np.hypot(x, y), z)),
        Gate("IsingZZ", (qubit, n), -np.arctan2(np.linalg.norm([x, y, z]), upper.real)),
        Gate("RZ", (n,), phase),
    ]


def _branches(terms: Terms, passes: tuple[Pass, ...]) -> Array:
    """The qubit's matrix for each value of the ancilla."""
    branches = np.array([np.eye(2, dtype=complex)] * 2)
    for each in (each for each in passes if each.duration is not None):
        for (x, z), share, term in terms.rotations[each.part][:: 1 if each.forward else -1]:
            named = letters((x >> 1, z >> 1), terms.paulis.n_qubits).values()
            axis = next((PAULI[letter] for letter in named), np.eye(2))
            angles = share * each.angle(terms, term) * np.array([[[1]], [[(-1) ** (z & 1)]]])
            branches = (np.cos(angles) * np.eye(2) - 1j * np.sin(angles) * axis) @ branches
    return branches
