"""The QMEGS estimator."""

from __future__ import annotations

import copy
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from . import _checks
from .execution.bill import Bill, Budget
from .execution.runner import Options
from .execution.workers import Executor
from .fitting import Estimator, data_of
from .schedules.settings import Settings
from .signal import Cost, check_one_state, count_states
from .sources.first_guesses import as_source
from .sources.spectrum import Spectrum
from .sweeps import Repeater

if TYPE_CHECKING:
    from .observables import Observation


class QMEGS(Estimator):
    """Finds the dominant eigenvalues E_m of Z(t) = Σ p_m exp(-iE_m·t).

    Z(t) = ⟨ψ|exp(-iHt)|ψ⟩ is what a Hadamard test measures, and the *weight* p_m is the squared
    overlap of the initial state with level m. Each level that is found is a *peak*.

    Give the ``precision`` that you need, or a ``depth``. The depth is an evolution time, and not a
    count of gates. Energies are in the Hamiltonian's own units, and times in their inverse.

    Args:
        n_eigenvalues: How many to report. None keeps every significant peak of at least
            ``min_weight``, or with ``which="lowest"`` the lowest of them.
        which: Whether ``n_eigenvalues`` counts the ``"heaviest"`` peaks, or the ``"lowest"`` ones
            of at least ``min_weight``.
        precision: The half-width that every interval is to reach, in rounds of ever longer times.
            If ``depth`` is None too, it is 1e-3, kept between 1e-7 and 1e-3 of the window's width.
        gap: A promise that no other level on which the state has weight lies this close to a
            reported one. Intervals then allow for no such level, so they are narrower, and a
            precision is cheaper. None assumes nothing.
        depth: An evolution time: the width T of the Gaussian from which times are drawn, and by
            default the longest of them. With ``precision``, σT is instead a cap on the times, at
            which more shots take the place of longer times.
        n_samples: The number N of times, each measured for the real and the imaginary part of Z.
            None means 500. With ``precision``, it is the number in each round, and None chooses it.
        shots: The shots for each circuit, or with ``precision`` the fewest. None takes exact means
            from a simulator.
        sigma: Times are cut off at σT.
        alpha: The paper's search, its Algorithm 2, blocks α/T on each side of a peak.
        q: That search has a grid of spacing q/T.
        window: The (low, high) energies to report. Levels outside it are still modelled.
        refine: True fits all peaks jointly. False gives Algorithm 2's grid points.
        schedule: ``"gaussian"`` is the paper's. ``"adaptive"`` spends the same evolution time in
            a few rounds, at the times and phases that tell most. ``precision`` has its own rounds.
        min_weight: The least weight that counts as dominant.
        decay: Whether to fit the faults of hardware: exponential and Gaussian damping, readout
            error and a stray phase on the ancilla.
        confidence: The level of the intervals.
        random_state: The seed of the times, and of the shots on a simulator given by name.

    Attributes:
        eigenvalues_: The estimates, ascending.
        weights_: Their overlaps with the state.
        stderr_: Their statistical standard errors.
        peaks_: A peak for each, with its interval and diagnostics.
        tail_weight_: The weight of all the levels that are not reported.
        detection_limit_: The least weight that this data would have shown, with ``confidence``.
        decay_rate_: 1 / the time in which the signal falls to 1/e, or 0 unless ``decay`` is set.
        useful_depth_: 1 / ``decay_rate_``. Past this time a shot tells less than a shorter one.
        signal_: The data. If a run fails, it holds the rows measured until then.
        cost_: What the data cost.
        warnings_: The warnings of the fit, as text.
    """

    def transform(
        self,
        X: object,
        *,
        return_weights: bool = False,
        return_peaks: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        budget: Budget | None = None,
        executor: Executor | None = None,
        batch_size: int | None = None,
        progress: bool = True,
    ) -> Any:
        """The fitted eigenvalues as found in X, in the same count and order.

        With ``which="lowest"`` they are the lowest in each item, and a run in rounds is made afresh
        for each source. For a `HadamardTest` they are differentiable in its coefficients and its
        state's parameters. A peak that is lost gives NaN and a warning. The last five arguments are
        as in `fit`. One checkpoint and one budget cover every item, and a gradient's circuits.

        Args:
            X: A signal, or a source, which is measured at the fitted times. A list of them gives
                one row an item, each following on from the last.
            return_weights: Whether to return the weights too, as a second array.
            return_peaks: Whether to return, last, the `Peak` behind each value, with its interval
                and flags. They are in lists of the same shape, with None for a lost one.
        """
        repeater = self._repeater(Options(checkpoint, budget, executor, batch_size, progress))
        X = as_source(X)
        items = [*map(as_source, X)] if isinstance(X, list | tuple) else [X]
        repeater.check(items)
        points = repeater.follow(self._result, items)
        rows = [point.values for point in points]
        peaks: list[Any] = [point.peaks for point in points]
        if not isinstance(X, list | tuple):
            peaks = peaks[0]
            energies = rows[0][0]
            weights = rows[0][1]
        elif all(type(row) is np.ndarray for row in rows):
            energies, weights = np.reshape(rows, (len(rows), 2, len(self.peaks_))).swapaxes(0, 1)
        else:
            from pennylane.math import stack

            energies = stack([row[0] for row in rows])
            weights = stack([row[1] for row in rows])
        extras = [weights] * bool(return_weights) + [peaks] * bool(return_peaks)
        return (energies, *extras) if extras else energies

    def observe(
        self,
        source: object,
        observable: object,
        *,
        precision: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        budget: Budget | None = None,
        executor: Executor | None = None,
        batch_size: int | None = None,
        progress: bool = True,
    ) -> list[Observation]:
        """⟨O⟩ in each fitted eigenstate, in the order of ``peaks_``.

        It is the slope of the level's energy in H + λO, which takes four experiments or a few more,
        however many terms O has. A ``depth`` caps their times, and a ``gap`` makes them far
        cheaper. The last five arguments are as in `fit`.

        Args:
            source: The `HadamardTest` that was fitted.
            observable: O, in any form that a Hamiltonian can take. For a molecule, a matrix over
                its orbitals stands for a one-electron operator.
            precision: The half-width that each interval is to reach. None means 2% of the standard
                deviation of O's eigenvalues.
        """
        from .observables import observe

        settings = replace(self._later_settings(), refine=True)
        options = Options(checkpoint, budget, executor, batch_size, progress)
        source = as_source(source)
        return observe(self._result, settings, source, observable, precision, self._rng, options)

    def dry_run(
        self,
        source: object,
        guess: Spectrum | None = None,
        *,
        budget: Budget | None = None,
        observable: object = None,
        precision: float | None = None,
    ) -> Bill:
        """The bill of ``fit(source)``, or with an observable that of `observe`. Nothing is sent.

        It is checked against the device's limits. For the Gaussian schedule and an integer
        ``random_state``, it is exact. Rounds depend on their data, so their bill is that of a
        rehearsal, and is marked ``estimated``.

        Args:
            source: As for `fit`.
            guess: The spectrum to rehearse a fit on. None takes a cheap classical guess if the
                state is a few basis states. Otherwise it takes ``n_eigenvalues`` peaks, or 2, that
                share a weight of 0.8.
            budget: As for `fit`. Only its limit on a circuit's gates counts, which shapes the run.
            observable: As for `observe`, which is rehearsed on the fitted levels.
            precision: As for `observe`.
        """
        if observable is None:
            if precision is not None:
                raise TypeError(
                    "Here precision is that of an observable, and none was given. For that of the "
                    "energies, write qm.QMEGS(precision=...).dry_run(source)."
                )
            return super().dry_run(source, guess, budget=budget)
        if guess is not None:
            raise TypeError(
                "The bill of an observable comes from the fitted levels, and takes no guess."
            )
        from .observables import dry_run

        settings = replace(self._later_settings(), refine=True)
        budget = budget and Budget(two_qubit_max=budget.two_qubit_max)
        rng = copy.deepcopy(self._rng)
        source = as_source(source)
        return dry_run(self._result, settings, source, observable, precision, rng, budget)

    def gradient_cost(self, source: object) -> Cost:
        """The circuits that one gradient of ``transform(source)`` adds to the experiment itself.

        It counts every coefficient and state parameter, and its times are upper bounds. Exact
        means need no further circuits.
        """
        return self._repeater(Options()).gradient_cost(as_source(source))

    def score(
        self,
        X: object,
        y: ArrayLike | None = None,
        *,
        checkpoint: str | os.PathLike[str] | None = None,
        budget: Budget | None = None,
        executor: Executor | None = None,
        batch_size: int | None = None,
        progress: bool = True,
    ) -> float:
        """R² = 1 - Σ n(mean - model)² / Σ n·mean², over X's rows with n shots each.

        It is 0 for a model of nothing and negative for a wrong one. Shot noise keeps it below 1:
        for single shots, a perfect model scores Σ w²/2. The last five arguments are as in `fit`.
        """
        repeater = self._repeater(Options(checkpoint, budget, executor, batch_size, progress))
        X = as_source(X)
        if y is None:
            repeater.check([X], repeated=True)
        signal = repeater.measure(X) if y is None else data_of(X, y, self._settings.shots, None)
        check_one_state(count_states(signal))
        fitted = (np.exp(-1j * signal.phases) * self.predict(signal.times)).real
        fitted += self._result.fit.model.readout_offsets(signal)
        counts = np.maximum(signal.shots, 1)
        return float(1 - counts @ (signal.means - fitted) ** 2 / (counts @ signal.means**2))

    def _later_settings(self) -> Settings:
        check_is_fitted(self)
        # Only the shots may be changed after a fit, to differentiate exact means for instance.
        return replace(self._settings, shots=_checks.shots(self.shots))

    def _repeater(self, options: Options) -> Repeater:
        settings = self._later_settings()
        return Repeater(self._result.main.signal, settings, self._rng, options)
