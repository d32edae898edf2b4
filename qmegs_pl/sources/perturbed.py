"""The experiments of H + strength·O, whose energies move at the rate ⟨O⟩."""

from typing import Any

import numpy as np
import pennylane as qml

from .._checks import Window
from ..execution.experiment import Experiment, Placement
from ..operators.hamiltonian import Hamiltonian
from ..operators.one_electron import as_observable
from ..operators.probe import lined_up
from ..round import Known
from .base import Aim, experiment_of
from .hadamard import HadamardTest
from .on_device import DeviceExperiment
from .problems import HamiltonianProblem


class Perturbed(Experiment):
    """A source with an observable added. Each round names its strength, and its Trotter step."""

    def __init__(self, source: HadamardTest, observable: object) -> None:
        if not isinstance(problem := source._problem, HamiltonianProblem):
            raise TypeError("A black box has no Hamiltonian to which an observable could be added.")
        self._source = source
        self._problem = problem
        with qml.QueuingManager.stop_recording():
            self._observable = _checked(observable, problem)
        self.values = self._observable.window
        self.spread = self._observable.spread
        # Each qubit adds about this much to the spectrum's spread.
        self.typical_gap = problem.hamiltonian.spread / len(problem.hamiltonian.wires) or 1.0
        self._sources: dict[float, HadamardTest] = {}

    def begin(self, strength: float, tolerance: float, aim: Aim | None) -> None:
        """Choose the formula as for an energy, at the greatest strength."""
        self._first = experiment_of(self._at(strength), tolerance, aim)
        self._stand_in_for(self._first)
        self.kind = "observable"
        self.states = self._problem.start.records

    def bounded_step(self, strength: float, tolerance: float) -> float | None:
        """The step whose bound is within a tolerance, or the user's own."""
        problem = self._at(strength)._problem
        stepping = problem.stepping(tolerance, like=self.stepping)
        return stepping.step if stepping else None

    def variant(self, known: Known) -> DeviceExperiment:
        stepping = self.stepping._replace(step=known["step"]) if self.stepping else None
        with qml.QueuingManager.stop_recording():
            experiment = self._at(known["strength"])._stepped(stepping)
        if placement := self.placement():
            experiment.place(placement)
        return experiment

    def placement(self) -> Placement | None:
        return self._first.placement()

    def place(self, placement: Placement) -> None:
        self._first.place(placement)

    def window(self, depth: float) -> Window | None:
        return self._first.window(depth)

    def identity(self) -> object:
        return self._first.identity()

    def settings(self) -> object:
        return self._first.settings()

    def _at(self, strength: float) -> HadamardTest:
        if strength not in self._sources:
            with qml.QueuingManager.stop_recording():
                problem = self._problem.plus(self._observable, strength)
                self._sources[strength] = self._source._of(problem)
        return self._sources[strength]


def _checked(given: Any, problem: HamiltonianProblem) -> Hamiltonian:
    molecule = problem.hamiltonian.molecule
    rows = isinstance(given, np.ndarray | list | tuple)
    if molecule and rows:
        given = as_observable(given, molecule)
    try:
        given = lined_up("The observable", given, problem.hamiltonian)
        observable = Hamiltonian(given)
    except (TypeError, ValueError) as error:
        raise type(error)(f"Cannot use the observable, which is read as H is. {error}") from None
    if foreign := [wire for wire in observable.wires if wire not in problem.wires]:
        raise ValueError(
            f"The observable acts on the wires {foreign}, which the source does not have."
        )
    # A smaller matrix or molecule would silently be taken to act on the first wires.
    sizes = problem.hamiltonian.levels, 2 ** len(problem.wires)
    whole = observable.molecule or (observable.levels and not hasattr(given, "wires"))
    if whole and (observable.levels or 2 ** len(observable.wires)) not in sizes:
        raise ValueError(
            f"The observable has the wrong size: it is on {observable}, and the source has "
            f"{len(problem.wires)} wires."
        )
    if whole and observable.wires != problem.wires:
        raise ValueError("An observable must name its wires, where the source's are not 0..n-1.")
    return observable
