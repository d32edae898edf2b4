"""What an estimator measures: the times, phases and shots of each round."""

from __future__ import annotations

import numpy as np
from scipy.stats import truncnorm

from . import sampler
from ._settings import DEFAULT_SAMPLES, Settings
from .execution.session import Session
from .inference.filter import check_grid
from .io.checkpoint import Round
from .signal import both_quadratures
from .sources.base import BIAS_SHARE

# Exact means have no statistical error to compare with, so the step is chosen as for this many.
_SHOTS_FOR_EXACT = 1000


def tolerance(settings: Settings) -> float:
    """The Trotter bias allowed: a share of 1 / sqrt(Σ t²), the standard error at weight 1."""
    if settings.depth is None:
        raise ValueError("To run an experiment, give a depth.")
    t_rms = settings.depth * truncnorm.std(-settings.sigma, settings.sigma)
    shots = (settings.n_samples or DEFAULT_SAMPLES) * (settings.shots or _SHOTS_FOR_EXACT)
    return float(BIAS_SHARE / (t_rms * np.sqrt(shots)))


def gaussian(session: Session, settings: Settings) -> Round:
    """The paper's schedule: one round of X, Y pairs at Gaussian times."""
    experiment, depth = session.experiment, settings.depth
    assert depth is not None
    draw = sampler.integer_times if experiment.integer_times else sampler.real_times
    n = settings.n_samples or DEFAULT_SAMPLES
    times = draw(n, depth, sigma=settings.sigma, random_state=session.generator())
    if not times.any():
        raise ValueError(f"At depth {depth:g} every power drawn is 0. Use a greater depth.")
    window = settings.window or experiment.window(depth)
    check_grid(window or (-np.pi, np.pi), np.abs(times).max() * (1 if settings.refine else 2))
    return session.propose(*both_quadratures(times), settings.shots, depth, window)
