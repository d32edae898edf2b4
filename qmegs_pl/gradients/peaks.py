"""Derivatives of fitted energies and weights, by the implicit function theorem."""

from collections.abc import Sequence

import numpy as np
from pennylane.typing import TensorLike

from .._checks import Array
from ..errors import warn
from ..execution.runner import Options
from ..inference.fit import Fit
from ..inference.level_tracking import Match
from ..operators.paulis import signs
from ..operators.states import amplitudes, is_noisy
from ..operators.tracing import is_traced
from ..signal import Signal
from ..simulation.space import Space
from ..sources.on_device import DeviceExperiment
from ..sources.problems import HamiltonianProblem, Problem
from .bridge import attach, flattened
from .means import traced_means

# Exact degeneracy leaves no trace in a signal, so H is diagonalised to find it, up to this size.
_CHECKED_QUBITS = 10
# Levels whose phases part by less than this over the longest time are one level to the fit.
_SAME_LEVEL = 0.05
# A term that moves less than this much of a level's state to others of that energy splits nothing.
_NEGLIGIBLE = 1e-4


def differentiable(
    experiment: DeviceExperiment,
    signal: Signal,
    fit: Fit,
    matches: Sequence[Match | None],
    values: Array,
    rng: np.random.Generator,
    options: Options,
) -> TensorLike:
    """``values``, the energies above the weights, with derivatives in the source's parameters."""
    shots = int(signal.shots.max())
    means = traced_means(experiment, signal.times, signal.phases, signal.means, shots, rng, options)

    def pullback(cotangent: Array) -> Array:
        pull = np.zeros(len(fit.jacobian))
        for k in np.flatnonzero(cotangent.any(axis=0)).tolist():
            if (match := matches[k]) is None:
                raise ValueError(
                    f"Peak {k} was lost or is insignificant, so it has no gradient. Take more "
                    "samples, or differentiate only the other peaks."
                )
            if caveat := _caveat(experiment.problem, match, fit):
                warn(f"The peak at {match.peak.eigenvalue:.6g} {caveat}")
            pull += cotangent[:, k] @ match.cluster.gradients(fit)
        members = [m for match in matches if match for m in match.cluster.members]
        rows = pull @ _sensitivity(fit, np.unique(members) if not shots else np.empty(0, int))
        # H's constant moves every energy one for one, and no weight.
        return np.append(rows[fit.rows.index] * fit.rows.share, cotangent[0].sum())

    return attach(values, flattened([means, experiment.problem.traced()[0]]), pullback)


def _sensitivity(fit: Fit, curved: Array) -> Array:
    """∂parameters/∂means at the fit's optimum: (JᵀWJ - Σ W·r·∂²mean)⁻¹·JᵀW.

    The second term is kept for the components in ``curved``. With shots it is pure noise, and it
    is ill-conditioned for the faint components of the tail.
    """
    influence = fit.influence(fit.jacobian)
    n = len(fit.model)
    pull = fit.row_weights * fit.residuals
    curvature = np.zeros((len(influence), len(influence)))
    bending = -fit.model.weights * (fit.shapes @ (pull * fit.rows.times**2))
    curvature[curved, curved] = bending[curved]
    curvature[curved, n + curved] = curvature[n + curved, curved] = (fit.slopes @ pull)[curved]
    inverse = (influence / fit.row_weights) @ influence.T
    return np.linalg.solve(np.eye(len(influence)) - inverse @ curvature, influence)


def _caveat(problem: Problem, match: Match, fit: Fit) -> str | None:
    """Why a peak's gradient may not be that of one eigenvalue."""
    averaged = "so its gradient is a weighted mean over several eigenvalues."
    if match.shared or {"unresolved", "ambiguous"} & set(match.peak.flags):
        return f"is unresolved, {averaged}"
    if not isinstance(problem, HamiltonianProblem) or not (traced := problem.traced()[1]):
        return None
    n = len(problem.register)
    if n > _CHECKED_QUBITS or is_noisy(problem.preparation):
        return (
            f"was not checked for degeneracy, which needs a pure state on at most "
            f"{_CHECKED_QUBITS} qubits. If it is degenerate, its gradient is a weighted mean."
        )
    paulis = problem.hamiltonian.paulis(problem.register)
    space = Space.full(n)
    energies, vectors = np.linalg.eigh(paulis.matrix())
    overlaps = space.vector(*amplitudes(problem.preparation, n)) @ vectors.conj()
    apart = np.abs(energies + paulis.constant - match.peak.eigenvalue)
    inside = apart <= apart.min() + np.ptp(match.peak.interval) + 1 / fit.rows.t_max
    main = energies[np.argmax(np.abs(overlaps) * inside)]
    level = np.abs(energies - main) * fit.rows.t_max < _SAME_LEVEL
    vectors = vectors[:, level]
    state = overlaps[level] / np.linalg.norm(overlaps[level])
    # Inside a level, a term that does not leave the state as it is will split the peak.
    for word, coefficient in zip(paulis.words, traced, strict=True):
        if is_traced(coefficient):
            moved = signs(word, space.basis) * (vectors @ state)[space.basis ^ word[0]]
            moved = moved @ vectors.conj()
            if np.linalg.norm(moved - state * np.vdot(state, moved)) > _NEGLIGIBLE:
                return f"is degenerate and the parameters can split it, {averaged}"
    return None
