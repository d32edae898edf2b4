"""The faults of hardware: where their fit starts, and the signs that a signal has them."""

from dataclasses import replace

import numpy as np

from .._fourier import on_grid
from .clusters import Cluster, lobe, score_test
from .model import DAMPING, PHASE, READOUT, Fit, Model, refine, solve
from .rows import Rows
from .scan import Scan
from .scope import Scope
from .search import grow, near
from .significance import CLEAR, EVIDENT, WIDE

KINDS = {"damping": DAMPING, "phase": PHASE, "readout": READOUT}
# A fit that ignores a fault builds each faulty peak from components within this many lobes.
_WINGS = 8.0
# Exact means make any fault clear, though one this small is only the trace of a faint level.
_TRACE = 1e-4
# The most radians by which a detuning is sought to turn the ancilla. More is reported as a misfit.
_DETUNED = 20


def fitted(rows: Rows, scope: Scope) -> list[str]:
    """The faults to fit.

    A stray phase is always fitted if time really ran both ways, since it then costs no precision.
    """
    free = rows.faults if scope.damped else PHASE[1:] if rows.reversed else ()
    return [name for name in rows.faults if name in free]


def first_guess(rows: Rows, scope: Scope) -> Model:
    """A model of no components, with faults near enough that the search can find the peaks."""
    model = Model(faults=dict.fromkeys(fitted(rows, scope), 0.0))
    trials = {
        "detuning": [_detuning(rows, scope)] if "detuning" in model.faults else [],
        # If the signal dies early, the late rows would drown it in an undamped scan.
        "rate": np.array([4, 16]) / rows.t_max,
        "even phase": np.pi * np.array([-0.5, 0.5, 1]),
        "phase": np.pi * np.array([-0.5, 0.5, 1]),
    }

    def score(trial: Model) -> float:
        return getattr(Scan(Fit(rows, trial)).best([scope.search_window(0)]), "score", 0.0)

    for name in (name for name in trials if name in model.faults):
        models = [model, *(model.with_faults({name: size}) for size in trials[name])]
        scores = np.array([score(each) for each in models])
        model = models[scores.argmax()] if scores.max() > scores[0] + 1 else model
    return model


def _detuning(rows: Rows, scope: Scope) -> float:
    """Half the shift that best lays the filters of the two directions over each other."""
    top = Scan(Fit(rows, Model())).best([scope.search_window(0)])
    spacing, reach = 0.5 / rows.t_max, int(4 * _DETUNED)
    size = int(min(2 * scope.width / spacing, 2**14)) + 2 * reach
    start = getattr(top, "energy", 0.0) - spacing * size / 2
    terms = rows.means * np.exp(1j * rows.phases)
    forwards, backwards = (
        np.abs(
            on_grid(rows.times, terms * (rows.sides == side), start, spacing, size, accuracy=1e-3)
        )
        for side in (1, -1)
    )
    overlaps = np.correlate(backwards**4, forwards[reach:-reach] ** 4)
    return float((overlaps.argmax() - reach) * spacing / 2)


def testable(fit: Fit) -> bool:
    """Whether the rows are enough to tell a fault from further levels."""
    return len(fit.rows) > 2 * (fit.model.parameters.size + len(fit.rows.faults))


def readout(fit: Fit, scope: Scope) -> Fit:
    """The fit with a readout offset in place of a level at 0, if Y is offset as X is."""
    rows, reach = fit.rows, lobe(fit)
    offsets = {name: 0.0 for name in READOUT if name in rows.faults}
    at_zero = (np.abs(fit.model.energies) < reach).any()
    if "offset" in fit.model.faults or not (at_zero and rows.phases.any() and testable(fit)):
        return fit
    other = grow(
        refine(rows, fit.model.with_faults(offsets)), scope, [(-reach, reach)], kept=scope.width
    )
    replaced = len(other.model) < len(fit.model) and strength(other, READOUT) > EVIDENT
    return other if replaced or "readout" in signs(other) else fit


def strength(fit: Fit, kind: tuple[str, ...]) -> float:
    """The standard errors by which the fitted faults of one kind differ from 0 together."""
    index = [2 * len(fit.model) + k for k, name in enumerate(fit.model.faults) if name in kind]
    sizes = fit.model.parameters[index]
    if not sizes.any() or not len(fit.model):
        return 0.0
    return float(np.sqrt(abs(sizes @ solve(fit.covariance[np.ix_(index, index)], sizes))))


def mistakable(fit: Fit, clusters: list[Cluster]) -> float:
    """The variance of levels inside a peak that would look the same as the fitted damping.

    It is 0 if a second peak clearly decays alike, or if the data could tell a doublet's beat from
    the decay. A damping that is clearly exponential is no doublet's either.
    """
    model, time = fit.model, fit.telling_time
    spread = -2 * float(np.log(model.envelope(time))) / time**2
    if strength(fit, DAMPING[:1]) > CLEAR:
        spread = 2 * model.faults["gauss"]
    if not clusters or sum(CLEAR * cluster.spread_error < spread for cluster in clusters) > 1:
        return 0.0
    peak, times = clusters[0], fit.rows.times
    beat = np.cos(np.sqrt(spread) * times) * np.exp(
        np.minimum(spread * times**2 / 2, -np.log(fit.envelope))
    )
    own = model.weights[peak.members] @ fit.shapes[peak.members]
    error = score_test(fit, (own * (beat - 1))[None], fit.jacobian)[1][0]
    return spread if (CLEAR + EVIDENT) * error > 1 else 0.0


def signs(fit: Fit) -> list[str]:
    """The kinds of fault that are clear in a fit that allows for them."""
    faults, found = fit.model.faults, []
    for name, kind in KINDS.items():
        effect = max(
            (abs(faults[k]) * fit.rows.faults[k].max() for k in kind if k in faults), default=0
        )
        found += [name] * bool(effect > _TRACE and strength(fit, kind) > CLEAR + len(kind) / 4)
    return found


def suspected(fit: Fit, scope: Scope) -> Fit | None:
    """A quick fit with every fault, if a fit that ignores them has signs of one."""
    model, reach = fit.model, _WINGS * lobe(fit)
    start = Model(faults=dict.fromkeys(fit.rows.faults, 0.0) | model.faults)
    for k in np.argsort(-model.weights):
        # A wing holds less weight the farther out it is.
        lobes = np.abs(scope.difference(start.energies, model.energies[k])) / lobe(fit)
        if not ((lobes < _WINGS) & (lobes**2 * model.weights[k] < 2 * start.weights)).any():
            start = start.plus(model.energies[k], model.weights[k])
    # A fault shapes every peak, so if the heaviest has no wings it shows in a score test.
    apart = np.abs(scope.difference(model.energies, start.energies[0]))
    if np.count_nonzero(apart < 2 * lobe(fit)) == 1:
        slopes = [fit.fault_slope(name) for name in start.faults if name not in model.faults]
        sizes, errors = score_test(fit, np.array(slopes), fit.jacobian)
        if np.abs(sizes / errors).max() < WIDE:
            return None
    quick = refine(fit.rows, start)
    return grow(quick, scope, near(model.energies, reach, scope)) if signs(quick) else None


def explains_better(faulty: Fit, ideal: Fit, scope: Scope) -> bool:
    """Whether a fit with its clear faults beats one without, once each parameter is paid for.

    A dense spectrum also decays, so the ideal fit first gains any levels near the peaks that are
    worth their price, though they were too faint for a search of the whole span.
    """
    rows, clear = ideal.rows, [name for kind in signs(faulty) for name in KINDS[kind]]
    if set(clear) <= set(ideal.model.faults):
        return False
    faults = {
        k: size
        for k, size in faulty.model.faults.items()
        if k in ideal.model.faults or (size and k in clear)
    }
    faulty = refine(rows, replace(faulty.model, faults=faults))
    windows = near(faulty.model.energies, _WINGS * lobe(faulty), scope)
    # Akaike's 2 for each parameter, and the choice of a place in the wings.
    price = 4 + 2 * np.log(2 * _WINGS)
    for _ in range(len(faulty.model) + 2):
        if not (more := Scan(ideal).best(windows)) or more.score**2 < price:
            break
        ideal = refine(rows, ideal.model.plus(more.energy, more.weight))
    judge = max(ideal, faulty, key=lambda each: each.precisions.sum())
    spared = price * (len(ideal.model) - len(faulty.model)) - 4 * (
        len(faults) - len(ideal.model.faults)
    )
    return judge.misfit(ideal) - judge.misfit(faulty) + spared > CLEAR**2
