"""Energies at zero Trotter step."""

from dataclasses import replace

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .estimator import QMEGS
from .fitting import result_of
from .inference.estimate import extrapolate_to_zero
from .inference.pairing import pair_peak
from .inference.peaks import Peak, half_width
from .inference.result import Result
from .inference.thresholds import Z_STRICT

# Closer steps would magnify the statistical error more than threefold.
_LEAST_RATIO = 1.5


def extrapolate(first: QMEGS, second: QMEGS) -> list[Peak]:
    """Richardson's E₀ = (r·E_fine - E_coarse) / (r - 1), with r = (step_coarse / step_fine)^p.

    The power p is the formula's order, or 2 where a first-order formula has no linear error. The
    error of higher order is taken to be no larger than the correction E₀ - E_fine, which each
    interval therefore includes.

    Args:
        first: An estimator fitted to a Trotter experiment.
        second: One fitted to the same problem at another step, with an independent seed.

    Returns:
        The finer fit's peaks, with extrapolated energies and errors.
    """
    for fitted in (first, second):
        check_is_fitted(fitted)
        if fitted.signal_.steps.any():
            raise ValueError(
                "A fit of several Trotter steps has been extrapolated already. Use its peaks_."
            )
        if fitted.signal_.step is None or fitted.signal_.bias_order is None:
            raise ValueError(
                "Both fits must be of Trotter experiments, each with a single step. Give each "
                "source its own, as in evolution=qm.Trotter(2, 0.1)."
            )
    fine, coarse = sorted(map(result_of, (first, second)), key=lambda each: each.signal.step or 0)
    if fine.signal.bias_order != coarse.signal.bias_order:
        raise ValueError("The two experiments must use the same Trotter order.")
    steps = np.array([fine.signal.step, coarse.signal.step])
    powers = steps**fine.signal.bias_order
    if powers[1] / powers[0] < _LEAST_RATIO:
        raise ValueError(
            f"The steps {steps[0]:g} and {steps[1]:g} are too close to extrapolate from. Make "
            "one about twice the other."
        )
    if len(fine.peaks) != len(coarse.peaks):
        raise ValueError(
            f"The fits have {len(fine.peaks)} and {len(coarse.peaks)} peaks. "
            "Give both the same n_eigenvalues."
        )
    peaks = []
    for k, j in enumerate(_partners(fine, coarse)):
        pair = fine.peaks[k], coarse.peaks[j]
        _check_same_level(*pair)
        # The bounds on the two shifts give way to the measured correction.
        estimates = [
            replace(budget, value=peak.eigenvalue, trotter=0.0)
            for budget, peak in zip((fine.budgets[k], coarse.budgets[j]), pair, strict=True)
        ]
        line = extrapolate_to_zero(powers, estimates)
        estimate = replace(line.estimate, trotter=line.correction)
        energy = estimate.value
        peaks.append(
            replace(
                pair[0],
                eigenvalue=energy,
                stderr=estimate.stderr,
                interval=(energy - estimate.half_width, energy + estimate.half_width),
                block=(energy - fine.block, energy + fine.block),
                errors=estimate.errors,
                flags=tuple(dict.fromkeys(pair[0].flags + pair[1].flags)),
            )
        )
    return peaks


def _partners(fine: Result, coarse: Result) -> list[int]:
    """For each of the finer fit's peaks, the index of the coarser fit's."""
    own = [each for each in fine.clusters if each]
    others = [each for each in coarse.clusters if each]
    if len(own) != len(others):
        raise ValueError(
            "One fit has a peak that is only noise in the other. Lower n_eigenvalues in both."
        )
    # The steps may shift all the levels alike by more than their gaps.
    shift = sum(b.energy - a.energy for a, b in zip(own, others, strict=True)) / max(len(own), 1)
    moved = {each: replace(each, energy=each.energy + shift) for each in own}
    placeholders = (j for j, each in enumerate(coarse.clusters) if each is None)
    found = []
    for peak, cluster in zip(fine.peaks, fine.clusters, strict=True):
        if cluster is None:
            found.append(next(placeholders))
        elif partner := pair_peak(moved[cluster], [*moved.values()], others, fine.options):
            found.append(coarse.clusters.index(partner))
        else:
            raise ValueError(
                f"The peak at {peak.eigenvalue:g} has no clear partner at the other step, so they "
                "are not the same eigenvalues. Fit the same problem twice, with shorter steps."
            )
    return found


def _check_same_level(first: Peak, second: Peak) -> None:
    apart = abs(first.eigenvalue - second.eigenvalue) - half_width(first) - half_width(second)
    if apart > Z_STRICT * np.hypot(first.stderr, second.stderr):
        raise ValueError(
            f"The peaks at {first.eigenvalue:g} and {second.eigenvalue:g} differ by more than "
            "Trotter error can explain, so they are not the same eigenvalue. Check that both fits "
            "are of the same Hamiltonian and state."
        )
