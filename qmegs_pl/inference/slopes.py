"""⟨O⟩ = dE/dλ for H + λO, from a level's energies at ±λ and at ±λ/2.

Each central difference is ⟨O⟩ + a·λ², and the two together remove that term. Where the Trotter step
is halved with λ, they remove its error too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .clusters import LEAST_SHARE, Cluster
from .peaks import Peak, PeakReader, half_width, quantile
from .thresholds import Z_GOF

#: The strengths as multiples of λ, in the order in which they are measured.
POINTS = np.array([0.5, -0.5, 1.0, -1.0])
# Their factors in λ·⟨O⟩, and in λ times the term that is removed from the inner difference.
_SLOPE, _BEND = np.array([8, -8, -1, 1]) / 6, np.array([2, -2, -1, 1]) / 6
# With these factors, the shifts from λ = 0 cancel for any cubic.
_KINK = np.array([4, 4, -1, -1])
# Beyond a level's radius of convergence, the kink is as large as the outer curvature itself.
_SMOOTH = 0.3
# A level that keeps its identity lends less than this share of its weight, at second order.
_LENT = LEAST_SHARE / 2


@dataclass(frozen=True)
class Slope:
    """An estimate of ⟨O⟩. Its interval reaches the sum of ``errors`` to each side."""

    value: float
    stderr: float
    errors: dict[str, float] = field(hash=False)
    flags: tuple[str, ...] = ()


class Point(NamedTuple):
    """A level as one experiment sees it.

    Attributes:
        guarded: Whether its interval allows for a second level inside it.
    """

    strength: float
    reader: PeakReader
    cluster: Cluster
    guarded: bool

    @property
    def half_width(self) -> float:
        return sum(self.reader.account(self.cluster, self.guarded).values())


def slope(points: Sequence[Point]) -> Slope:
    """The estimate from experiments at `POINTS` times some strength."""
    unit = points[2].strength
    energies = np.array([each.cluster.energy for each in points]) - points[0].cluster.energy
    errors = np.array([each.cluster.stderr for each in points]) * _SLOPE / unit
    quantiles = [quantile(each.reader.fit, each.reader.scope) for each in points]
    peaks = [each.reader.peak(each.cluster) for each in points]
    near = [each.reader.crowding(each.cluster) for each in points]
    sizes = np.abs(_SLOPE) / unit
    parts = {
        "shots": np.linalg.norm(errors * quantiles),
        "neighbours": sizes @ near,
        "alias": sizes @ [peak.errors.get("alias", 0.0) for peak in peaks],
        # The next term is taken to be no larger than the one that was removed.
        "curvature": abs(_BEND @ energies) / unit,
        "trotter": sizes @ [each.reader.signal.bias for each in points],
    }
    flags = (flag for peak in peaks for flag in peak.flags if flag in ("misfit", "ambiguous"))
    return Slope(
        float(_SLOPE @ energies / unit),
        float(np.linalg.norm(errors)),
        {name: float(size) for name, size in parts.items() if size or name == "shots"},
        tuple(dict.fromkeys(flags)),
    )


def intact(points: Sequence[Point], peak: Peak, own: Cluster, reach: float) -> bool:
    """Whether a fitted level has stayed one level, and has moved smoothly.

    Args:
        reach: Within this distance, another level can only have split from it.
    """
    for each in points:
        cluster = each.cluster
        near = [c for c in each.reader.every if abs(c.energy - cluster.energy) < reach]
        split = sum(c.weight for c in near if c is not cluster) > _LENT * own.weight
        if split or "unresolved" in each.reader.peak(cluster).flags:
            return False
    # A weight changes at first order too, but that cancels between the two signs.
    outer = [each.cluster for each in points[2:]]
    noise = np.hypot(own.weight_stderr, np.linalg.norm([c.weight_stderr for c in outer]) / 2)
    if abs(np.mean([c.weight for c in outer]) - own.weight) > Z_GOF * noise + _LENT * own.weight:
        return False
    shifts = np.array([each.cluster.energy for each in points]) - peak.eigenvalue
    widths = [each.half_width + each.reader.signal.bias for each in points]
    allowed = np.abs(_KINK) @ widths + _KINK.sum() * half_width(peak)
    return bool(abs(_KINK @ shifts) <= allowed + _SMOOTH * abs(shifts[2:].sum()))
