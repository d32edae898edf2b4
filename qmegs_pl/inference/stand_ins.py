"""Peaks that are not the fit's own: Algorithm 2's grid points, and fillers for the user's count."""

import numpy as np

from .._checks import Array
from . import rivals
from .clusters import Cluster
from .peaks import Peak, PeakReader, half_width
from .scan import Scan


def fillers(reader: PeakReader, peaks: list[Peak], n: int) -> list[Peak]:
    """The highest bumps of the residuals outside the blocks, when too few peaks exist."""
    scan, found = Scan(reader.fit), list[Peak]()
    for _ in range(n):
        taken = rivals.images([peak.eigenvalue for peak in peaks + found], reader.scope)
        windows = [reader.scope.expected]
        candidate = scan.best(windows, taken, reader.block) or scan.best(windows)
        assert candidate is not None
        found.append(bump(reader, candidate.energy, scan))
    return found


def bump(reader: PeakReader, energy: float, scan: Scan) -> Peak:
    """A position with no evidence behind it. Its interval holds the whole window."""
    low, high = reader.scope.prior or reader.scope.window
    energy = float(np.clip(reader.scope.wrap(energy), low, high))
    chance = scan.false_alarm(reader.fit.shape(energy), reader.searched)
    stderr, parts = (high - low) / 12**0.5, {"shots": max(energy - low, high - energy)}
    return reader.at(energy, scan.at(energy).weight, stderr, parts, chance, ["insignificant"])


def at_grid_points(reader: PeakReader, points: Array) -> list[tuple[Peak, Cluster | None]]:
    """Peaks at Algorithm 2's points, with errors widened by their distance from the fit."""
    found: list[tuple[Peak, Cluster | None]] = []
    left = list(reader.clusters)
    for point in points:
        near = [c for c in left if abs(reader.scope.difference(c.energy, point)) < reader.block]
        if not near:
            found.append((bump(reader, point, Scan(reader.fit)), None))
            continue
        main, *others = (c for c in near if c is near[0] or c.weight >= reader.scope.min_weight)
        peak = reader.peak(main)
        reach = max(
            abs(float(reader.scope.difference(c.energy, point))) + half_width(reader.peak(c))
            for c in (main, *others)
        )
        flags = [*peak.flags, "unresolved"] if others else list(peak.flags)
        stderr = float(np.hypot(main.stderr, reader.scope.difference(main.energy, point)))
        weight = sum(c.weight for c in (main, *others))
        parts = peak.errors | {"grid": reach - half_width(peak)}
        found.append(
            (
                reader.at(point, weight, stderr, parts, peak.false_alarm_probability, flags, False),
                main,
            )
        )
        left = [c for c in left if not any(c is used for used in near)]
    return found
