"""The QFAMES estimator, for several states."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from . import _checks, _fourier
from ._checks import Array
from .fitting import Estimator
from .inference.filtered_search import filter_coefficients
from .inference.multiplets import Multiplet
from .signal import count_states, select


class QFAMES(Estimator):
    """Finds the levels E_m of Z(t) = Σ W_m exp(-iE_m·t) between several states, and their ranks.

    The method is that of Ding, Lin, Yang and Zhang, "Quantum Filtering and Analysis of
    Multiplicities in Eigenvalue Spectra". It fits a `CrossHadamardTest` or its signal. With one
    state, its peaks are those of `QMEGS`.

    The arguments and attributes are those of `QMEGS`, so ``depth`` is an evolution time.
    ``n_eigenvalues`` counts distinct levels, and a weight is the states' mean overlap with a level.
    ``n_samples`` and ``shots`` are for each pair of states. ``refine=False`` and the adaptive
    schedule do not apply. Each peak also has its ``multiplicity``, which is the degeneracy that is
    seen, and its ``singular_values``, ``noise_floor`` and ``splitting``.
    """

    _RANKED = True

    @property
    def multiplicities_(self) -> Array:
        """For each level, the independent eigenvectors that the states are shown to reach.

        They are lower bounds: with ``confidence``, none is more than the level has.
        """
        return np.array([peak.multiplicity for peak in self._multiplets], int)

    @property
    def singular_values_(self) -> Array:
        """Those of each level's weight matrix, one level a row, largest first."""
        values = [peak.singular_values for peak in self._multiplets]
        return np.reshape(values, (-1, count_states(self.signal_)))

    @property
    def noise_floor_(self) -> Array:
        """For each level, what a singular value must pass to be counted."""
        return np.array([peak.noise_floor for peak in self._multiplets])

    def spectrum(self, energies: ArrayLike) -> Array:
        """The Frobenius norm of the filter G(θ), over the number of states."""
        check_is_fitted(self)
        signal = self.signal_
        at = _checks.finite_array("energies", energies)
        n = count_states(signal)
        squares = np.zeros(at.shape)
        pairs = set(zip(signal.bras.tolist(), signal.kets.tolist(), strict=True))
        for bra, ket in pairs:
            entry = select(signal, (signal.bras == bra) & (signal.kets == ket))
            filtered = _fourier.at_points(entry.times, filter_coefficients(entry), at)
            # An entry stands for its mirror image too, unless that was measured.
            squares += np.abs(filtered) ** 2 * (1 + ((ket, bra) not in pairs))
        return np.sqrt(squares) / n

    @property
    def _multiplets(self) -> list[Multiplet]:
        check_is_fitted(self)
        return [peak for peak in self.peaks_ if isinstance(peak, Multiplet)]
