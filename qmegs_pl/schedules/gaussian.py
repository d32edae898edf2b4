"""The paper's Algorithm 1 as a round: a Hadamard test of X and of Y at N Gaussian times."""

import numpy as np
from scipy.stats import truncnorm

from ..execution.runner import Runner
from ..inference.filtered_search import check_grid
from ..round import Known, Round
from ..sources.base import BIAS_SHARE, SHOTS_FOR_EXACT
from . import times as draw
from .settings import Settings


def tolerance(settings: Settings) -> float:
    """A share of 1 / sqrt(Σ t²), the standard error of a peak of weight 1."""
    t_rms = settings.given_depth * truncnorm.std(-settings.sigma, settings.sigma)
    shots = settings.samples * (settings.shots or SHOTS_FOR_EXACT)
    return float(BIAS_SHARE / (t_rms * np.sqrt(shots)))


def only_round(runner: Runner, settings: Settings) -> Round:
    return propose(runner, settings, settings.given_depth, settings.samples, settings.shots)


def propose(
    runner: Runner,
    settings: Settings,
    depth: float,
    n_times: int,
    shots: int,
    variant: Known | None = None,
) -> Round:
    """A round that is to be searched at all energies."""
    experiment = runner.at(variant)
    times, phases = draw.gaussian(experiment, runner.generator(), n_times, depth, settings.sigma)
    known = settings.known(experiment.window(depth)) | Known(depth=depth) | (variant or Known())
    # Algorithm 2's own grid is twice as fine as the fit's.
    t_max = np.abs(times).max() * (1 if settings.refine else 2)
    check_grid(known["window"] or (-np.pi, np.pi), t_max)
    return runner.propose(times, phases, shots, known)
