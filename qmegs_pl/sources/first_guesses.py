"""What is given in place of a source: a molecule serves, and any other gets the line that would."""

import os
from typing import Any

import numpy as np

from ..signal import Signal
from .base import is_source

# The libraries whose operators a Hadamard test takes as its Hamiltonian.
_OPERATOR_LIBRARIES = ("pennylane", "openfermion", "qiskit", "ffsim")


def as_source(given: Any, *, several_states: bool = False) -> Any:
    """A molecule's Hadamard test on the default device. What is no Hamiltonian passes unchanged.

    Args:
        several_states: Whether the source is meant for `QFAMES`.

    Raises:
        TypeError: For any other form of a Hamiltonian, with the line that makes its source.
    """
    if is_source(given) or isinstance(given, Signal):
        return given
    from ..operators.molecule import MolecularHamiltonian

    is_molecule = isinstance(given, MolecularHamiltonian)
    if is_molecule and not several_states:
        from .hadamard import HadamardTest

        return HadamardTest(given)

    def line(hamiltonian: str, needs_state: bool = True) -> str:
        if several_states:
            return f"qm.CrossHadamardTest({hamiltonian}, [state_1, state_2])"
        return f"qm.HadamardTest({hamiltonian}{', state' * needs_state})"

    if isinstance(given, str | os.PathLike):
        path = repr(os.fspath(given))
        raise TypeError(
            f"A file must be read first. For a Hamiltonian, pass "
            f"{line(f'qm.read_hamiltonian({path})')}. For measured data, pass "
            f"qm.Signal.load({path})."
        )
    if hasattr(given, "mo_coeff"):
        molecule = "qm.MolecularHamiltonian.from_pyscf(calculation)"
        raise TypeError(
            f"A PySCF calculation is not yet an experiment. Pass {line(molecule, False)}."
        )
    if is_molecule or _is_operator(given) or _is_square_matrix(given):
        raise TypeError(
            "A Hamiltonian is not yet an experiment: it needs an initial state, such as the bits "
            f"'1100', that overlaps the levels you want. Pass {line('hamiltonian')}."
        )
    return given


def _is_operator(given: object) -> bool:
    library = type(given).__module__.partition(".")[0]
    # PennyLane's own arrays may be times.
    return library in _OPERATOR_LIBRARIES and not isinstance(given, np.ndarray)


def _is_square_matrix(given: Any) -> bool:
    shape: tuple[int, ...] = getattr(given, "shape", ())
    if isinstance(given, list | tuple) and given and isinstance(given[0], list | tuple):
        shape = len(given), len(given[0])
    return len(shape) == 2 and shape[0] == shape[1] > 1
