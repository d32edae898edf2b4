"""Shares a compiled loop's work among threads. The result does not depend on their number.

Numba's own ``prange`` would end the process in some setups: its OpenMP layer does after a fork, and
its built-in layer does if two threads call it at once. A user's executor may do either.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np

from .._checks import Array

# Starting a thread takes as long as rotating about a third of this many pairs.
_PAIRS_A_THREAD = 2**19
# So does handing it a stage and waiting for the end, for this many.
_PAIRS_A_STAGE = 2**17
# A smaller task is not worth a thread of its own.
_FEWEST_AMPLITUDES = 2**14
# A larger task leaves the processor's cache between one part and the next.
_MOST_AMPLITUDES = 2**15


def available() -> int:
    """The cores that this process may use, within any limit that OMP_NUM_THREADS sets."""
    cores = int(joblib.cpu_count())
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(cores, int(limit)), 1) if limit.isdecimal() else cores


def stages_of(flips: Sequence[int], varying: int, size: int) -> Array:
    """Cut a program into the longest stretches that leave enough row qubits alone.

    Args:
        flips: The qubits that each of its parts flips.
        varying: The qubits in which rows differ.
        size: The amplitudes in a state.

    Returns:
        For each stage, its first part, the one after its last, and the mask of its tasks.
    """
    n_tasks = size // _FEWEST_AMPLITUDES
    if n_tasks > 1:
        n_tasks = max(min(n_tasks, available()), size // _MOST_AMPLITUDES)
    # A stage that had to leave most of the qubits alone would end at once.
    n_fixed = min(max(n_tasks - 1, 0).bit_length(), (varying.bit_count() + 1) // 3)
    stages = []
    begin = 0
    untouched = varying
    for end, flip in enumerate(flips if n_fixed else ()):
        if (untouched & ~flip).bit_count() < n_fixed and end > begin:
            stages.append((begin, end, _highest(untouched, n_fixed)))
            begin = end
            untouched = varying
        untouched &= ~flip
    return np.array([*stages, (begin, len(flips), _highest(untouched, n_fixed))], np.int64)


def run(loop: Callable[..., None], pairs: int, n_states: int, stages: Array, *rest: object) -> None:
    """Run a loop that handles this many pairs in each state."""
    work = pairs * n_states
    n_threads = min(n_states << int(stages[0, 2]).bit_count(), work // _PAIRS_A_THREAD)
    if n_threads > 1:
        n_threads = min(n_threads, available())
    # Threads that each have states of their own need not wait for one another between stages.
    stretches = [stages]
    if n_threads > 1 and n_states % n_threads:
        n_threads = min(n_threads, work // (len(stages) * _PAIRS_A_STAGE))
        stretches = list(stages[:, None])
    if n_threads <= 1:
        loop(stages, 0, 1, *rest)
        return
    with ThreadPoolExecutor(n_threads - 1) as pool:
        for stretch in stretches:
            others = [pool.submit(loop, stretch, k, n_threads, *rest) for k in range(1, n_threads)]
            loop(stretch, 0, n_threads, *rest)
            for other in others:
                other.result()


def _highest(mask: int, count: int) -> int:
    """The mask without all but its ``count`` highest bits."""
    while mask.bit_count() > count:
        mask &= mask - 1
    return mask
