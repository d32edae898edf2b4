"""One experiment from first batch to last: its seeds, its progress and the data so far."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from tqdm import tqdm

from .. import _checks
from .._checks import Array, Seed, Window
from ..signal import Signal, join, select
from .experiment import Batch, Experiment

# A run that ends within this many seconds shows no progress bar.
_QUIET_SECONDS = 2.0


class Session:
    """Measures rounds of rows.

    Attributes:
        signal: Everything measured so far, or None.
    """

    def __init__(
        self, experiment: Experiment, random_state: Seed, *, progress: bool = True
    ) -> None:
        self.experiment, self._progress = experiment, progress
        self._entropy = int(_checks.generator(random_state).integers(2**63))
        self._round = 0
        self.signal: Signal | None = None

    def generator(self, stream: int = 0) -> np.random.Generator:
        """Random numbers for the coming round, which depend on the seed alone."""
        return np.random.default_rng([self._entropy, self._round, stream])

    def measure(
        self, times: Array, phases: Array, shots: int, *, depth: float | None, window: Window | None
    ) -> Signal:
        """Measure one round, and return all the rounds so far."""
        rows = Batch(
            times, phases, np.full(times.size, shots), self.generator(1).random(times.size)
        )
        self.experiment.check(float(np.abs(times).max()), shots)
        batches, done = self.experiment.batches(rows), []
        # Longer circuits take longer, so the bar counts evolution time.
        work = [float(np.abs(times[batch]).sum()) for batch in batches]
        with tqdm(
            total=sum(work),
            desc=f"Measuring {times.size:,} rows",
            bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
            delay=_QUIET_SECONDS,
            leave=False,
            disable=not self._progress,
        ) as bar:
            for batch, share in zip(batches, work, strict=True):
                done.append(self.experiment.measure(rows[batch]))
                bar.update(share)
        measured = join(done)
        if len(measured) == times.size:
            measured = select(measured, np.argsort(np.concatenate(batches)))
        measured = replace(
            measured, depth=depth, window=window or measured.window, rounds=np.array(self._round)
        )
        self.signal = measured if self.signal is None else self.signal + measured
        self._round += 1
        return self.signal
