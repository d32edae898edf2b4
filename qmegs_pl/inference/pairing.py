"""Finds the peaks of one fit again in another, of a slightly different experiment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .clusters import Cluster
from .options import EnergyRanges
from .thresholds import Z_GOF

# Between two Trotter steps, a level's weight changes by less than this share of it.
_WEIGHT_CHANGE = 0.2


def nearest_peak(
    peak: Cluster, candidates: Sequence[Cluster], ranges: EnergyRanges
) -> Cluster | None:
    """The candidate with a member nearest to a peak, of those that could be half as heavy."""

    def distance(candidate: Cluster) -> float:
        members = candidate.energy + np.append(candidate.offsets, 0)
        return float(np.abs(ranges.difference(members, peak.energy)).min())

    heavy = [each for each in candidates if each.weight + 2 * each.weight_stderr > peak.weight / 2]
    return min(heavy, key=distance, default=None)


def pair_peak(
    peak: Cluster, own: Sequence[Cluster], others: Sequence[Cluster], ranges: EnergyRanges
) -> Cluster | None:
    """A peak's partner in another fit, if each is the other's nearest.

    Args:
        own: All the peaks of its own fit.
        others: All those of the other.
    """
    partner = nearest_peak(peak, others, ranges)
    return partner if partner and nearest_peak(partner, own, ranges) is peak else None


@dataclass(frozen=True)
class ReferencePeaks:
    """The peaks of one experiment, for another to find again.

    Attributes:
        clusters: All of them, since any could be mistaken for another.
        targets: Those that are wanted.
        depth: The longest time with which they were seen.
        lobe: The distance within which they overlapped.
    """

    clusters: tuple[Cluster, ...]
    targets: tuple[Cluster, ...]
    depth: float
    lobe: float

    @property
    def resolving_depth(self) -> float:
        """The depth at which the targets stand as clear of their neighbours as they did here."""
        gaps = [abs(a.energy - b.energy) for a in self.targets for b in self.clusters if a is not b]
        return self.depth * min(self.lobe / (min(gaps, default=np.inf) + 1e-300), 1)

    def shifted(self, shifts: Sequence[float]) -> ReferencePeaks:
        """The peaks with each target moved by its own shift, and the others by the mean."""
        own = dict(zip(self.targets, shifts, strict=True))
        moved = {
            each: replace(each, energy=each.energy + own.get(each, float(np.mean(shifts))))
            for each in self.clusters
        }
        targets = tuple(moved[each] for each in self.targets)
        return ReferencePeaks(tuple(moved.values()), targets, self.depth, self.lobe)

    def partners(self, others: Sequence[Cluster], ranges: EnergyRanges) -> list[Cluster] | None:
        """The targets as another fit has them, or None if any is unpaired or has another weight.

        One failure condemns them all, since a shift as large as a gap would pair the rest with
        their neighbours.
        """
        found = []
        for target in self.targets:
            if (partner := pair_peak(target, self.clusters, others, ranges)) is None:
                return None
            noise = Z_GOF * np.hypot(partner.weight_stderr, target.weight_stderr)
            if abs(partner.weight - target.weight) > noise + _WEIGHT_CHANGE * target.weight:
                return None
            found.append(partner)
        return found
