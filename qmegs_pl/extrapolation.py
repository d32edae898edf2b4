"""Energies at zero Trotter step."""

from dataclasses import replace

import numpy as np
from scipy.stats import norm
from sklearn.utils.validation import check_is_fitted

from .estimator import QMEGS
from .inference.peaks import Peak, half_width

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
            raise ValueError("A fit of several Trotter steps has been extrapolated already.")
        if fitted.signal_.step is None or fitted.signal_.bias_order is None:
            raise ValueError("Both fits must be of Trotter experiments, each with a single step.")
    fine, coarse = sorted((first, second), key=lambda fitted: fitted.signal_.step or 0)
    (small, power), (large, other) = (
        (f.signal_.step, f.signal_.bias_order) for f in (fine, coarse)
    )
    assert small and large and power
    if power != other:
        raise ValueError("The two experiments must use the same Trotter order.")
    if (ratio := (large / small) ** power) < _LEAST_RATIO:
        raise ValueError(f"The steps {small:g} and {large:g} are too close to extrapolate from.")
    if len(fine.peaks_) != len(coarse.peaks_):
        raise ValueError(
            f"The fits have {len(fine.peaks_)} and {len(coarse.peaks_)} peaks. "
            "Give both the same n_eigenvalues."
        )
    peaks = []
    for a, b in zip(fine.peaks_, coarse.peaks_, strict=True):
        noise = norm.isf(1e-6) * np.hypot(a.stderr, b.stderr)
        apart = abs(a.eigenvalue - b.eigenvalue) - half_width(a) - half_width(b)
        if apart > noise:
            raise ValueError(
                f"The peaks at {a.eigenvalue:g} and {b.eigenvalue:g} differ by more than Trotter "
                "error can explain, so they are not the same eigenvalue."
            )
        shift = (a.eigenvalue - b.eigenvalue) / (ratio - 1)
        energy = a.eigenvalue + shift
        widths = ratio * (half_width(a) - fine.signal_.bias), half_width(b) - coarse.signal_.bias
        measured = float(np.hypot(*widths)) / (ratio - 1)
        shots = float(np.hypot(ratio * a.errors["shots"], b.errors["shots"])) / (ratio - 1)
        parts = {"shots": shots, "neighbours": max(measured - shots, 0.0), "trotter": abs(shift)}
        half = sum(parts.values())
        peaks.append(
            replace(
                a,
                eigenvalue=energy,
                stderr=float(np.hypot(ratio * a.stderr, b.stderr)) / (ratio - 1),
                interval=(energy - half, energy + half),
                block=(a.block[0] + shift, a.block[1] + shift),
                errors=parts,
                flags=tuple(dict.fromkeys(a.flags + b.flags)),
            )
        )
    return peaks
