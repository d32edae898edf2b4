"""Carries out a schedule's decisions: measures each round, and keeps each experiment's fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..errors import LimitError
from ..execution.bill import Bill, excess, limits_shots, total
from ..execution.runner import Runner
from ..inference.pairing import ReferencePeaks
from ..inference.round_fit import RoundFit
from ..round import Known, Round, measured
from ..signal import Signal
from . import gaussian, ladder, outlook, revival, spending, survey, times
from .policy import next_round
from .settings import Settings
from .sizes import Design, RoundPlan, Stop, split, within_limit
from .state import RunState

# No run needs times past this many times 1 / precision.
_DEEPEST = 30
# Every run needs times of about this many times 1 / precision, unless it is capped.
_LEAST_DEPTH = 0.5
# Without a budget that limits them, a run at a capped depth stops short of this many more shots.
_SHOT_LIMIT = 1e12
_PAID_SHOT_LIMIT = 1e7
_MAX_ROUNDS = 120
# A round that a limit refuses is tried at so many less ambitious targets.
_RETREATS = 6


class Goal(NamedTuple):
    """An experiment, and the half-width that it is to reach."""

    state: RunState
    target: float


class Outcome(NamedTuple):
    """Whether a round was measured. If none was, why some goal is out of reach, if one is."""

    measured: bool
    stop: str = ""


def _key(known: Known) -> tuple[float, float]:
    return known.get("strength", 0.0), known.get("steps", 0.0)


class Driver:
    """The experiments of one run."""

    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        self._fits: dict[tuple[float, float], tuple[int, RoundFit]] = {}
        self._caps: dict[tuple[float, float], float] = {}
        self._gate_rates: dict[tuple[float, float], spending.GateRate] = {}
        self._signals: dict[float, tuple[int, Signal]] = {}

    @property
    def fits(self) -> dict[float, RoundFit]:
        """The latest fit at each Trotter step."""
        return {step: fitted for (_, step), (_, fitted) in self._fits.items()}

    def signal(self, strength: float = 0.0) -> Signal:
        """Everything measured so far, of one Hamiltonian."""
        n_rounds = sum(each.strength == strength for each in self.runner.rounds)
        if strength not in self._signals or self._signals[strength][0] != n_rounds:
            signal = measured(self.runner.rounds, strength)
            assert signal is not None
            self._signals[strength] = n_rounds, signal
        return self._signals[strength][1]

    def state(self, settings: Settings, variant: Known) -> RunState:
        """The state of an experiment that has begun."""
        key = _key(variant)
        strength, step = key
        rounds = self._rounds(variant)
        n_fitted, fitted = self._fits.get(key, (0, None))
        if fitted is None or n_fitted != len(rounds):
            fitted = settings.fit_step(self.signal(strength), step, fitted)
            self._fits[key] = len(rounds), fitted
        return RunState(settings, self.runner.at(variant), variant, rounds, fitted)

    def begun(
        self,
        settings: Settings,
        variant: Known,
        reference: ReferencePeaks | None = None,
        *,
        bounds_inside: bool = True,
    ) -> RunState:
        """The state of an experiment to a precision. Its first round is measured if need be.

        Raises:
            LimitError: If the budget or the device forbids that round.
        """
        cap = self._cap(settings, variant)
        # A checkpoint's rounds come first, and they may be another experiment's.
        while not self._rounds(variant):
            self._forecast([])
            self.runner.measure(self._first_round(settings, variant, cap, reference))
        state = replace(
            self.state(settings, variant), cap=cap, reference=reference, bounds_inside=bounds_inside
        )
        if plan := survey.next_round(state) or revival.next_look(state):
            try:
                coming = self._propose(state, plan)
                bill = self.runner.bill(coming, gates=self.runner.counts_gates)
                self.runner.check_budget(bill, share=survey.BUDGET_SHARE)
            except LimitError:
                return replace(state, survey_cut=True)
        return state

    def advance(self, goals: Sequence[Goal]) -> Outcome:
        """Measure one round, for the first goal that needs one.

        A later goal looks for the first one's peaks, and a faint one often falls apart at more
        depth. So its survey waits, unless a budget must be shared among all the goals beforehand.
        """
        rounds = self.runner.rounds
        n_hamiltonians = len({each.strength for each in rounds})
        if len(rounds) >= _MAX_ROUNDS * n_hamiltonians:
            return Outcome(False, f"It has taken {len(rounds)} rounds, the most that a run may.")
        surveying = [goal for goal in goals if survey.next_round(goal.state)]
        slack, stop = (1.0, "") if surveying else self._affordable_slack(goals)
        stops = []
        for state, target in (self._limits_totals and surveying) or goals:
            coming = self._next(state, slack * target)
            if isinstance(coming, Round):
                self._forecast([] if survey.next_round(state) else goals, slack)
                self.runner.measure(coming)
                return Outcome(True)
            stops += [coming.reason] if coming else []
        return Outcome(False, stops[0] if stops else stop)

    def propose(self, state: RunState, at: Array, phases: Array, shots: int) -> Round:
        """Some rows as an experiment's coming round, checked against every limit."""
        at, phases = times.both_ways(at, phases, state.experiment)
        known = state.rounds[0].known | Known(depth=float(np.abs(at).max()))
        bar = self.runner.options.bar
        # The energies of a Hamiltonian with an observable added are not the answer.
        if bar.enabled and not state.variant.get("strength"):
            bar.estimate = outlook.present_estimate(self.signal(), self.fits)
        return self.runner.propose(at, phases, shots, known)

    def _forecast(self, goals: Sequence[Goal], slack: float = 1.0) -> None:
        """Tell the progress bar what the goals will take. A search for levels has none yet."""
        bar = self.runner.options.bar
        if not bar.enabled:
            return
        # An observable's first experiments are measured one by one, with most of the work to come.
        is_partial = len(goals) == 1 and goals[0].state.variant.get("strength")
        if is_partial or not goals:
            bar.expected = None
            return
        bar.expected = bar.measured + sum(
            outlook.time_of(ladder.remaining_rounds(state, slack * target), state.experiment)
            for state, target in goals
            if state.targets
        )

    def _rounds(self, variant: Known) -> tuple[Round, ...]:
        return tuple(each for each in self.runner.rounds if _key(each.known) == _key(variant))

    def _cap(self, settings: Settings, variant: Known) -> float:
        """The longest time that the user, the limit on gates and the vendor allow."""
        if _key(variant) not in self._caps:
            shots = split(self.runner.experiment, settings, 1, 1)[1]
            longest = self.runner.longest_time(_DEEPEST / settings.given_precision, shots, variant)
            self._caps[_key(variant)] = min(longest, settings.sigma * (settings.depth or np.inf))
        return self._caps[_key(variant)]

    def _first_round(
        self, settings: Settings, variant: Known, cap: float, reference: ReferencePeaks | None
    ) -> Round:
        runner = self.runner
        budget = runner.options.budget
        experiment = runner.at(variant)
        asked = settings.given_precision
        cap = min(cap, budget.t_max or np.inf) if budget else cap
        precision = max(asked, spending.survey_precision(runner.root, settings, budget))
        # A budget of time or gates may not reach to more than the least survey.
        by_time = budget and (budget.t_total, budget.two_qubit_total) != (None, None)
        most_shots = 0 if by_time else getattr(budget, "n_shots", None) or np.inf
        plan = survey.first_round(
            experiment,
            settings,
            precision=precision,
            cap=cap,
            reference=reference,
            most_shots=most_shots,
        )
        deepest = _LEAST_DEPTH / max(asked, spending.best_precision(runner.root, budget))
        runner.check_ahead(min(cap, deepest), split(experiment, settings, 1, 1)[1], variant)
        plan = within_limit(plan, experiment, settings)
        return gaussian.propose(runner, settings, plan.depth, plan.n_times, plan.shots, variant)

    def _next(self, state: RunState, target: float) -> Round | Stop | None:
        """The policy's round, or one for a wider target if a limit refuses that."""
        runner = self.runner
        shot_limit = _PAID_SHOT_LIMIT if runner.experiment.paid else _SHOT_LIMIT
        shot_limit = np.inf if limits_shots(runner.options.budget) else shot_limit
        refusal = None
        for _ in range(_RETREATS):
            plan = next_round(state, target, shot_limit)
            if not isinstance(plan, RoundPlan):
                return refusal or plan
            try:
                return self._propose(state, plan)
            except LimitError as error:
                refusal = refusal or Stop(str(error))
            target = np.sqrt(target * max(state.width(target), target))
        return refusal

    def _propose(self, state: RunState, plan: RoundPlan) -> Round:
        runner = self.runner
        plan = within_limit(plan, state.experiment, state.settings)
        if plan.design is Design.GAUSSIAN:
            return gaussian.propose(
                runner, state.settings, plan.depth, plan.n_times, plan.shots, state.variant
            )
        span = plan.n_times, plan.shortest * plan.depth, plan.depth
        if plan.design is Design.ALIGNED:
            rows = times.aligned(
                state.experiment, runner.generator(), *span, state.targets[0].energy
            )
        else:
            rows = times.pairs(state.experiment, runner.generator(), *span)
        return self.propose(state, *rows, plan.shots)

    @property
    def _limits_totals(self) -> bool:
        budget = self.runner.options.budget
        return budget is not None and replace(budget, two_qubit_max=None) != type(budget)()

    def _affordable_slack(self, goals: Sequence[Goal]) -> tuple[float, str]:
        """The factor on every target that the budget forces, and the reason if it is above 1."""
        budget = self.runner.options.budget
        if budget is None or not self._limits_totals:
            return 1.0, ""
        spent = self.runner.spent()

        def whole_bill(slack: float) -> Bill:
            rest = (
                spending.forecast(
                    ladder.remaining_rounds(state, slack * target),
                    state.experiment,
                    self._gate_rate(state),
                )
                for state, target in goals
                if state.targets
            )
            return total([spent, *rest])

        slack = spending.least_slack(lambda each: not excess(whole_bill(each), budget))
        if slack == 1:
            return 1.0, ""
        return slack, f"The precision would exceed its budget: {excess(whole_bill(1.0), budget)}."

    def _gate_rate(self, state: RunState) -> spending.GateRate:
        key = _key(state.variant)
        if key not in self._gate_rates:
            counted = self.runner.counts_gates
            self._gate_rates[key] = (
                spending.gate_rate(state.experiment) if counted else spending.GateRate()
            )
        return self._gate_rates[key]
