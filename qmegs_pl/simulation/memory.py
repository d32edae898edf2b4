"""Refuses a simulation that cannot fit in memory."""

import contextlib
import math
import os
from functools import cache
from pathlib import Path

from ..errors import LimitError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Assumed where the system does not say.
_DEFAULT_BYTES = 2**35

#: What to do about a state vector that is too large.
PAST_THE_VECTOR = (
    "A chain, or another system with little entanglement, can run as a matrix product state: pass "
    'device=qml.device("default.tensor", max_bond_dim=32), which needs the extra qmegs_pl[tensor].'
)


class TooLargeError(MemoryError, LimitError):
    """The input is the cause, and memory is the limit."""


@cache
def available() -> int:
    """The bytes of physical memory that this process may use."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=_DEFAULT_BYTES)


def require(n_bytes: int, job: str, remedy: str = "") -> None:
    if n_bytes > available():
        exponent = math.log2(n_bytes) - 30
        size = f"{2**exponent:,.1f}" if exponent < 40 else f"2^{exponent:.0f}"
        raise TooLargeError(
            f"{job} would need about {size} GiB of memory, "
            f"and this machine has {available() / 2**30:.1f} GiB. {remedy}".rstrip()
        )
