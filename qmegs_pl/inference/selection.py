"""Which of a fit's peaks are reported, and so which levels their intervals must cover."""

from collections.abc import Sequence

import numpy as np

from .clusters import LEAST_SHARE, Cluster
from .options import FitOptions
from .thresholds import Z_POSITIVE

#: A peak within this many times 1 / t_max of the window's edge may be partly outside it.
EDGE = 2.0


def in_window(clusters: Sequence[Cluster], options: FitOptions, t_max: float) -> list[Cluster]:
    return [each for each in clusters if options.edge_distance(each.energy) > -EDGE / t_max]


def reported(clusters: Sequence[Cluster], options: FitOptions) -> list[Cluster]:
    """The peaks to report, of those in the window, which are given heaviest first."""
    if options.lowest:
        # A level of just min_weight would be passed over half of the time by its estimate.
        heavy = [
            each
            for each in clusters
            if each.weight + Z_POSITIVE * each.weight_stderr >= options.min_weight
        ]
        return sorted(heavy, key=lambda each: options.wrap(each.energy))[: options.n_eigenvalues]
    if options.n_eigenvalues is None:
        return [each for each in clusters if each.weight >= options.min_weight]
    return list(clusters[: options.n_eigenvalues])


def reported_weight(clusters: Sequence[Cluster], options: FitOptions) -> float:
    """The weight at which one more level would matter, beside these peaks of the window.

    Among the lowest levels, that is ``min_weight``. Otherwise it must displace the last of the
    user's count, or with no count outweigh the tail.
    """
    count = options.n_eigenvalues
    if options.lowest:
        return options.min_weight
    if count is not None and len(clusters) >= count:
        last = clusters[count - 1]
        return last.weight + 2 * last.weight_stderr
    return max(1 - sum(each.weight for each in reported(clusters, options)), options.min_weight)


def covered_share(peak: Cluster, weight: float) -> float:
    """The least share of a peak that is covered, if a level of this weight matters.

    Some level always lies as near to the mean as one of share ½ would.
    """
    return float(np.clip(weight / peak.weight, LEAST_SHARE, 0.5))
