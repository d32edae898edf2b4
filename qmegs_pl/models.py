"""The paper's Hamiltonians and states."""

from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.linalg import eigsh
from scipy.stats import unitary_group

from . import _checks
from ._checks import Array, Seed
from .operators.hamiltonian import MAX_WIRES, Hamiltonian, wire_order
from .simulation.memory import require

__all__ = ["hubbard", "ising", "random_hamiltonian", "state_with_overlaps"]

# Up to this size a matrix is diagonalised densely.
_DENSE = 2048


def ising(n_sites: int = 8, field: float = 4.0) -> qml.operation.Operator:
    """The periodic transverse-field chain H = -Σ Z_i·Z_{i+1} - g Σ X_i, with g = ``field``."""
    n = _checks.count("n_sites", n_sites, most=MAX_WIRES)
    if n < 2:
        raise ValueError(f"n_sites must be at least 2, but got {n_sites!r}.")
    # qml.spin counts the two bonds of a two-site ring as one, and takes seconds for a long chain.
    bonds = [qml.Z(i) @ qml.Z((i + 1) % n) for i in range(n)]
    coefficients = [-1.0] * n + [-_checks.real("field", field)] * n
    return qml.Hamiltonian(coefficients, bonds + [qml.X(i) for i in range(n)])


def hubbard(
    n_sites: int = 4,
    hopping: float = 1.0,
    interaction: float = 10.0,
    *,
    particles: int | tuple[int, int] | None = None,
) -> Any:
    """The open chain H = -t Σ (c†_jσ·c_j+1,σ + h.c.) + U Σ (n_j↑ - ½)(n_j↓ - ½).

    Args:
        n_sites: The length L.
        hopping: t.
        interaction: U.
        particles: The total number, or the numbers with spin up and down.

    Returns:
        Without ``particles``, the Jordan-Wigner operator, with site j on wires 2j (up) and 2j + 1.
        With it, the sparse matrix on that sector's basis states, in ascending order.
    """
    n = _checks.count("n_sites", n_sites, most=MAX_WIRES // 2)
    t, u = _checks.real("hopping", hopping), _checks.real("interaction", interaction)
    create, remove = qml.FermiC, qml.FermiA
    fermions = qml.fermi.FermiSentence({})
    for p in range(2 * n - 2):
        fermions += -t * (create(p) * remove(p + 2) + create(p + 2) * remove(p))
    for p in range(0, 2 * n, 2):
        fermions += u * (create(p) * remove(p) - 0.5) * (create(p + 1) * remove(p + 1) - 0.5)
    paulis = qml.jordan_wigner(fermions, ps=True)
    paulis = qml.pauli.PauliSentence({w: c.real for w, c in paulis.items() if abs(c) > 1e-14})
    if particles is None:
        return paulis.operation(wire_order=range(2 * n))
    require(100 * n * 4**n, f"The matrix of {n} sites")
    counts, states = _checks.vector("particles", particles), np.arange(4**n)
    down = np.bitwise_count(states & (4**n // 3))
    up = np.bitwise_count(states) - down
    inside = (
        (up == counts[0]) & (down == counts[-1]) if counts.size == 2 else up + down == counts[0]
    )
    if counts.size > 2 or not inside.any():
        raise ValueError(f"{n} sites have no sector with particles={particles!r}.")
    matrix = scipy.sparse.csr_array(paulis.to_mat(range(2 * n), format="csr").real)
    return matrix[np.flatnonzero(inside)][:, np.flatnonzero(inside)]


def random_hamiltonian(
    n_levels: int = 20, gap: float = 1e-3, *, random_state: Seed = None
) -> Array:
    """A dense matrix of norm 1 with random eigenvectors.

    Its lowest levels are -1 and -1 + ``gap``, and the rest are uniform above them.
    """
    n, gap = _checks.count("n_levels", n_levels, most=_DENSE), _checks.positive("gap", gap)
    if n < 2 or gap > 2:
        raise ValueError(f"n_levels must be at least 2 and gap at most 2, but got {n} and {gap:g}.")
    rng = _checks.generator(random_state)
    levels = np.concatenate([[-1, gap - 1], rng.uniform(gap - 1, 1, n - 2)])
    vectors = unitary_group.rvs(n, random_state=rng)
    return vectors * levels @ vectors.conj().T


def state_with_overlaps(
    hamiltonian: Any, overlaps: ArrayLike = (0.4, 0.4), *, random_state: Seed = None
) -> Array:
    """A state vector with these weights on the lowest eigenstates, and the rest at random."""
    weights, given = _checks.vector("overlaps", overlaps), Hamiltonian(hamiltonian)
    wires = wire_order(given.wires)
    require(400 * 2 ** len(wires), f"A state of {len(wires)} qubits")
    matrix = given.matrix(wires)
    matrix = given.sentence.to_mat(wires, format="csr") if matrix is None else matrix
    size = given.levels if wires == given.wires and given.levels else matrix.shape[0]
    rest = 1 - weights.sum()
    if not 0 < weights.size <= size - (rest > 1e-12) or weights.min() < 0 or rest < -1e-12:
        raise ValueError(
            f"overlaps must be non-negative, sum to at most 1, and leave one of the {size} levels "
            f"for any remainder, but got {overlaps!r}."
        )
    matrix, rng = matrix[:size, :size], _checks.generator(random_state)
    tail = rng.normal(size=2 * size).view(complex)
    if size <= _DENSE:
        vectors = np.linalg.eigh(matrix.toarray())[1][:, : weights.size]
    else:
        levels, vectors = eigsh(matrix, weights.size, which="SA", v0=tail.conj())
        vectors = np.linalg.qr(vectors[:, np.argsort(levels)])[0]
    tail -= vectors @ (vectors.conj().T @ tail)
    remainder = np.sqrt(rest) * tail / np.linalg.norm(tail) if rest > 1e-12 else 0
    return vectors @ np.sqrt(weights) + remainder
