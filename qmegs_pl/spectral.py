"""The estimator of a broadened spectrum."""

from __future__ import annotations

import copy
import os
from dataclasses import replace
from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from . import _checks
from ._checks import Seed
from .errors import warn
from .execution.bill import Bill, Budget, Receipt, bill_of, with_synthesis
from .execution.experiment import Experiment
from .execution.runner import Options, Runner
from .execution.workers import Executor
from .inference.broadened import DEFAULT_PRECISION, Z_95, broadened, trotter_doubt
from .schedules import spectral as schedule
from .schedules.rehearsal import Rehearsal
from .signal import Signal
from .sources.base import Measurable, bounded_experiment, is_source, n_states, traced_values
from .sources.first_guesses import as_source
from .sources.spectrum import Spectrum


class SpectralFunction(BaseEstimator):
    """Measures A(E) = Σ \\|⟨m|O|ψ⟩|²·N(E; E_m, width), where N is the normal density.

    The sum is over the eigenstates m of H, and O is the source's ``probe``, or 1 if it has none.
    E is a total energy: subtract that of ψ to get an excitation energy.

    Args:
        width: The standard deviation of each line, in the Hamiltonian's units. The longest
            evolution is about 3.5 / ``width``.
        precision: The half-width that the 95% error bars are to reach, as a share of the height of
            one line with all the weight. The shots grow as its inverse square. None means 0.02 for
            a source, and asks nothing of a signal.
        random_state: The seed of any random times, and of the shots on a simulator given by name.

    Attributes:
        signal_: The data. If a run fails, it holds the rows measured until then.
        cost_: What the data cost.
        warnings_: The warnings of the fit, as text.
    """

    def __init__(
        self,
        width: float | None = None,
        *,
        precision: float | None = None,
        random_state: Seed = None,
    ) -> None:
        self.width = width
        self.precision = precision
        self.random_state = random_state

    def fit(
        self,
        X: object,
        y: None = None,
        *,
        checkpoint: str | os.PathLike[str] | None = None,
        budget: Budget | None = None,
        executor: Executor | None = None,
        batch_size: int | None = None,
        progress: bool = True,
    ) -> Self:
        """Run the experiment, or use data already measured.

        The last five arguments are as in `QMEGS.fit`. A run that would pass its budget is refused.

        Args:
            X: A source or a `Signal`. A signal needs two phases, such as X and Y, at times from
                near 0 to about 3 / ``width``. They may be random or evenly spaced. A
                `MolecularHamiltonian` stands for its `HadamardTest` on the default simulator,
                with no probe.
            y: Unused.

        Raises:
            ValueError: If a signal is too shallow or too sparse for the width.
            MeasurementError: If the device fails. It holds the rows measured so far as ``signal``.
        """
        width, precision = self._checked_arguments()
        options = Options(checkpoint, budget, executor, batch_size, progress)
        X = as_source(X)
        if is_source(X) and y is None:
            precision = precision or DEFAULT_PRECISION
            spectrum = broadened(self._measure(X, width, precision, options), width, precision)
        elif isinstance(X, Signal) and y is None:
            spectrum = broadened(X, width, precision)
            self._replace_data(X, None)
        else:
            raise TypeError(
                f"fit takes a source or a Signal, and no y, but got {type(X).__name__}. For a "
                "Hamiltonian, pass HadamardTest(hamiltonian, state, probe=...). For times and "
                "values, pass Signal.from_complex(times, values, shots)."
            )
        self._spectrum = spectrum
        self.cost_ = self.signal_.cost
        self.warnings_ = list(spectrum.warnings)
        for message in self.warnings_:
            warn(message)
        return self

    def predict(self, energies: ArrayLike, return_std: bool = False) -> Any:
        """A(E), in the shape of ``energies``. It is per unit of energy, and integrates to ⟨O†O⟩.

        It is unbiased, so noise takes it below 0 between the lines. For a source of whole powers,
        it repeats every 2π.

        Args:
            energies: Where to evaluate it. This runs no circuit.
            return_std: Whether to return its standard error too. A(E) ± 1.96 of those is a 95%
                interval at each energy. It leaves out a device's noise.
        """
        check_is_fitted(self)
        at = _checks.finite_array("energies", energies)
        values = self._spectrum.values(at)[()]
        return (values, self._spectrum.stderr(at)[()]) if return_std else values

    def dry_run(self, source: object) -> Bill:
        """The bill of ``fit(source)``, checked against the device's limits. Nothing is submitted.

        It is exact for an integer ``random_state``. It takes no budget, since a budget can only
        refuse this run, and never changes its bill.
        """
        width, precision = self._checked_arguments()
        precision = precision or DEFAULT_PRECISION
        source = as_source(source)
        if not is_source(source):
            raise TypeError(f"A dry run needs a source, but got {type(source).__name__}.")
        experiment = _experiment(source, width, precision, Options())
        for message in trotter_doubt(experiment.bias, width, precision / Z_95):
            warn(message)
        rehearsal = Rehearsal(experiment, Spectrum([0], [0]))
        runner = Runner(rehearsal, copy.deepcopy(self.random_state), Options())
        bill = with_synthesis(schedule.bill(runner, width, precision), None)
        return replace(bill, note=f"{bill.note} {experiment.cheaper(bill.t_max)}".strip())

    @property
    def bill_(self) -> Bill:
        """All that the fit ran or submitted, gates included, as for `QMEGS`."""
        if not hasattr(self, "_receipt"):
            raise NotFittedError("There is no bill_ before fit is called.")
        return self._receipt.bill if self._receipt else bill_of(self.signal_.cost)

    def __sklearn_is_fitted__(self) -> bool:
        return "_spectrum" in vars(self)

    def _checked_arguments(self) -> tuple[float, float | None]:
        if self.width is None:
            raise ValueError(
                "A width is needed, as in SpectralFunction(width=0.05). It is the standard "
                "deviation of each line, in the Hamiltonian's units."
            )
        width = _checks.positive("width", self.width)
        if self.precision is None:
            return width, None
        return width, _checks.fraction("precision", self.precision)

    def _measure(
        self, source: Measurable, width: float, precision: float, options: Options
    ) -> Signal:
        experiment = _experiment(source, width, precision, options)
        request = ["spectral function", width, precision]
        with Runner(experiment, self.random_state, options, request) as runner:
            try:
                return schedule.run(runner, width, precision)
            finally:
                if runner.has_begun or not hasattr(self, "signal_"):
                    self._replace_data(runner.signal, runner.receipt())

    def _replace_data(self, signal: Signal | None, receipt: Receipt | None) -> None:
        """Forget the last fit, and hold the data of a new one."""
        for name in ("_spectrum", "signal_", "cost_", "warnings_"):
            self.__dict__.pop(name, None)
        self._receipt = receipt
        if signal is not None:
            self.signal_ = signal


def _experiment(source: Measurable, width: float, precision: float, options: Options) -> Experiment:
    if (count := n_states(source)) > 1:
        raise TypeError(f"A spectral function is that of one state, but the source has {count}.")
    if traced_values(source):
        raise NotImplementedError(
            "A spectral function has no gradient. Give the source plain numbers, or differentiate "
            "its expectation."
        )
    return bounded_experiment(source, schedule.tolerance(width, precision), options)
