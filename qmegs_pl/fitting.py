"""What the estimators share: their arguments, and the steps from a source to fitted peaks."""

from __future__ import annotations

import copy
import numbers
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from . import _checks, _fourier, schedules
from ._checks import Array, Seed, Window
from .errors import warn
from .execution.bill import Bill, Budget, Receipt, bill_of, gates_text
from .execution.runner import Options, Runner
from .execution.workers import Executor
from .inference import summary
from .inference.differences import Difference, difference
from .inference.filtered_search import filter_coefficients
from .inference.result import Result
from .inference.wording import meaning
from .schedules.outlook import fixed_time
from .schedules.rehearsal import dry_run
from .schedules.settings import Settings
from .signal import Signal, as_signal, select
from .sources.base import is_source, traced_values
from .sources.first_guesses import as_source
from .sources.spectrum import Spectrum

_NO_GRADIENT = (
    "The results of fit have no gradient. Fit once, outside the function that is differentiated, "
    "and inside it call transform on the source."
)


class _Undifferentiable:
    """A fitted array, which must not pass for a constant inside a function being differentiated.

    Torch marks a value for good, and not for one call. So with Torch the array stays NumPy's, which
    it cannot differentiate either.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, estimator: Estimator, value: Array) -> None:
        estimator.__dict__[self._name] = value

    def __get__(self, estimator: Estimator | None, owner: type) -> Any:
        if estimator is None:
            return self
        if self._name not in vars(estimator):
            raise AttributeError(f"There is no {self._name} before fit is called.")
        traced = [each for each in estimator._traced if not hasattr(each, "backward")]
        return _refusing(vars(estimator)[self._name], traced)


def _refusing(value: Array, traced: Sequence[Any]) -> Array:
    if not traced:
        return value
    from .gradients.bridge import refusing

    return refusing(value, traced, _NO_GRADIENT)


class Estimator(BaseEstimator):
    """What `QMEGS` and `QFAMES` share."""

    _RANKED = False
    _traced: Sequence[Any] = ()
    eigenvalues_ = _Undifferentiable()
    weights_ = _Undifferentiable()

    def __init__(
        self,
        n_eigenvalues: int | None = None,
        *,
        which: str = "heaviest",
        precision: float | None = None,
        gap: float | None = None,
        depth: float | None = None,
        n_samples: int | None = None,
        shots: int | None = 1,
        sigma: float = 1.0,
        alpha: float = 5.0,
        q: float = 0.05,
        window: Window | None = None,
        refine: bool = True,
        schedule: str = "gaussian",
        min_weight: float = 0.05,
        decay: bool = False,
        confidence: float = 0.95,
        random_state: Seed = None,
    ) -> None:
        self.n_eigenvalues = n_eigenvalues
        self.which = which
        self.precision = precision
        self.gap = gap
        self.depth = depth
        self.n_samples = n_samples
        self.shots = shots
        self.sigma = sigma
        self.alpha = alpha
        self.q = q
        self.window = window
        self.refine = refine
        self.schedule = schedule
        self.min_weight = min_weight
        self.decay = decay
        self.confidence = confidence
        self.random_state = random_state

    def fit(
        self,
        X: object,
        y: ArrayLike | None = None,
        *,
        checkpoint: str | os.PathLike[str] | None = None,
        budget: Budget | None = None,
        executor: Executor | None = None,
        batch_size: int | None = None,
        progress: bool = True,
    ) -> Self:
        """Run the experiment, or use data already measured.

        Args:
            X: A source such as a `HadamardTest`, a `Signal`, or an array of times. A
                `MolecularHamiltonian` stands for its `HadamardTest` on the default simulator.
            y: With times, the complex values X + iY, each of ``shots`` shots. Real values mean
                that Y was not measured.
            checkpoint: A file that records each job and batch. Repeating the call resumes from it.
            budget: Limits on the cost. A run that would pass them is refused. With ``precision``,
                the limit on a circuit's gates caps the depth instead.
            executor: A `concurrent.futures.Executor` or a Dask client, to run the batches on.
            batch_size: The most circuits in a batch, where the device's own limit is too many.
            progress: Whether a long run shows a progress bar.

        Raises:
            MeasurementError: If the device fails. It holds the rows measured so far as ``signal``,
                as does a ``KeyboardInterrupt``. A call that fails before anything is measured or
                submitted leaves the last fit as it was.
        """
        settings = self._checked_settings()
        options = Options(checkpoint, budget, executor, batch_size, progress)
        X = as_source(X, several_states=self._RANKED)
        if is_source(X) and y is None:
            settings = settings.for_source(X)
            experiment = schedules.experiment_for(X, settings, options)
            with Runner(experiment, self.random_state, options, settings.request) as runner:
                options.bar.expected = fixed_time(settings, experiment)
                try:
                    result = schedules.run(runner, settings)
                finally:
                    if runner.has_begun or not hasattr(self, "signal_"):
                        self._replace_data(runner.signal, runner.receipt())
        else:
            signal = data_of(X, y, settings.shots, settings.depth)
            result = settings.result(signal)
            self._replace_data(signal, None)
        self._settings = settings
        self._result = result
        self._traced = traced_values(X)
        # Later measurements draw from a stream of their own, and each gets fresh shots.
        self._rng = np.random.default_rng(
            _checks.generator(self.random_state).integers(2**63, size=2)
        )
        self.cost_ = self.signal_.cost
        self.decay_rate_ = result.fit.model.rate if settings.decay else 0.0
        self.useful_depth_ = 1 / self.decay_rate_ if self.decay_rate_ else np.inf
        self.peaks_ = list(self._result.peaks)
        self.eigenvalues_ = np.array([peak.eigenvalue for peak in self.peaks_])
        self.weights_ = np.array([peak.weight for peak in self.peaks_])
        self.stderr_ = np.array([peak.stderr for peak in self.peaks_])
        self.tail_weight_ = self._result.tail_weight
        self.detection_limit_ = result.detection_limit
        self.warnings_ = list(self._result.warnings)
        for message in self.warnings_:
            warn(message)
        return self

    def _replace_data(self, signal: Signal | None, receipt: Receipt | None) -> None:
        """Forget the last fit, and hold the data of a new one."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            del self.__dict__[name]
        self._receipt = receipt
        if signal is not None:
            self.signal_ = signal

    @property
    def bill_(self) -> Bill:
        """All that the fit ran or submitted, gates included, across resumes and after a failure.

        Unlike ``cost_``, it counts jobs that failed, were cancelled or are still open. For data
        that was measured elsewhere, it is the cost with no gate counts.
        """
        if not hasattr(self, "_receipt"):
            raise NotFittedError("There is no bill_ before fit is called.")
        return self._receipt.bill if self._receipt else bill_of(self.signal_.cost)

    def dry_run(
        self, source: object, guess: Spectrum | None = None, *, budget: Budget | None = None
    ) -> Bill:
        """The bill of ``fit(source)``, checked against the device's limits. Nothing is submitted.

        For the Gaussian schedule and an integer ``random_state``, it is exact. Rounds depend on
        their data, so their bill is that of a rehearsal, and is marked ``estimated``.

        Args:
            source: As for `fit`.
            guess: The spectrum to rehearse on. None takes a cheap classical guess if the state is
                a few basis states. Otherwise it takes ``n_eigenvalues`` peaks, or 2, that share a
                weight of 0.8.
            budget: As for `fit`. Only its limit on a circuit's gates counts, which shapes the run.
        """
        source = as_source(source, several_states=self._RANKED)
        if not is_source(source):
            raise TypeError(
                "A dry run prices an experiment, such as qm.HadamardTest(hamiltonian, state), but "
                f"got {type(source).__name__}."
            )
        settings = self._checked_settings().for_source(source)
        budget = budget and Budget(two_qubit_max=budget.two_qubit_max)
        experiment = schedules.experiment_for(source, settings, Options(budget=budget))
        guess = source if guess is None and type(source) is Spectrum else guess
        bill = dry_run(experiment, settings, copy.deepcopy(self.random_state), guess, budget)
        return replace(bill, note=f"{bill.note} {experiment.cheaper(bill.t_max)}".strip())

    def fit_transform(self, X: object, y: ArrayLike | None = None, **options: Any) -> Array:
        """``fit(X).eigenvalues_``, with no second experiment."""
        self.fit(X, y, **options)
        return _refusing(vars(self)["eigenvalues_"], self._traced)

    def predict(self, times: ArrayLike) -> Array:
        """The model's Z(t) = Σ w_k exp(-iE_k·t), over the reported peaks.

        With several states, it is the mean of each with itself.
        """
        check_is_fitted(self)
        energies = vars(self)["eigenvalues_"]
        weights = vars(self)["weights_"]
        fitted = self._result.fit.model
        own = fitted.level_noise
        if own is not None:
            own = own[:, np.abs(np.subtract.outer(energies, fitted.energies)).argmin(axis=1)]
        model = replace(fitted, energies=energies, weights=weights, level_noise=own)
        return model.predict(_checks.finite_array("times", times))

    def spectrum(self, energies: ArrayLike) -> Array:
        """The filter G(θ) = \\|Σ Z_n exp(iθt_n)| / N of the fitted signal."""
        check_is_fitted(self)
        signal = self._result.main.signal
        coefficients = filter_coefficients(signal)
        at = _checks.finite_array("energies", energies)
        return np.abs(_fourier.at_points(signal.times, coefficients, at))

    def difference(self, first: int = 0, second: int = 1) -> Difference:
        """The gap ``eigenvalues_[second] - eigenvalues_[first]``, with its interval.

        It takes no further shots. The interval is at most as wide as the two peaks' together, so
        for a gap to ±ε ask for a ``precision`` of ε/2.
        """
        result = result_of(self)
        indices = range(len(result.peaks))
        if len(indices) < 2:
            raise ValueError(
                f"A difference needs two energies, and the fit reported {len(indices)}. Ask for "
                "n_eigenvalues=2, from an initial state that overlaps both levels."
            )
        for name, index in (("first", first), ("second", second)):
            if not isinstance(index, numbers.Integral) or not -len(indices) <= index < len(indices):
                raise ValueError(
                    f"{name} must be an index of eigenvalues_, from 0 to {indices[-1]}, but got "
                    f"{index!r}."
                )
        if indices[first] == indices[second]:
            raise ValueError(f"first and second are both peak {indices[first]}.")
        found = difference(result, first, second)
        if found.flags:
            findings = "; ".join(meaning(flag).finding for flag in found.flags)
            warn(f"The difference needs care, because of one of its two energies: {findings}.")
        return found

    def summary(self) -> str:
        """The energies and what to do next, then a table of them, the cost and any warnings."""
        return summary.as_text(shown(self))

    @property
    def _repr_html_(self) -> Callable[[], str]:
        # With display="text", scikit-learn raises the AttributeError that hides this from Jupyter.
        diagram = super()._repr_html_
        return (lambda: summary.as_html(shown(self))) if self.__sklearn_is_fitted__() else diagram

    def _repr_mimebundle_(self, **options: object) -> dict[str, str]:
        html = {"text/html": self._repr_html_()} if hasattr(self, "_repr_html_") else {}
        return {"text/plain": repr(self)} | html

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in super().__getstate__().items() if name != "_traced"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An estimator that an earlier version pickled lacks the later arguments.
        super().__setstate__({"which": "heaviest", "gap": None} | state)

    def __sklearn_is_fitted__(self) -> bool:
        return "eigenvalues_" in vars(self)

    def _checked_settings(self) -> Settings:
        return Settings.of({name: getattr(self, name) for name in _ARGUMENTS}, self._RANKED)


def data_of(X: object, y: ArrayLike | None, shots: int, depth: float | None) -> Signal:
    signal = as_signal(X, y, shots, depth)
    return signal if y is None or np.iscomplexobj(y) else select(signal, signal.phases == 0)


def result_of(estimator: Estimator) -> Result:
    """What a fitted estimator found, for the layer above."""
    check_is_fitted(estimator)
    return estimator._result


def shown(estimator: Estimator) -> Result:
    """The result with its gates, which are counted only when they are shown."""
    result = result_of(estimator)
    return replace(result, warnings=tuple(estimator.warnings_), gates=gates_text(estimator.bill_))


_ARGUMENTS = tuple(Estimator().get_params())
