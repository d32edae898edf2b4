"""The gap between two peaks."""

import numpy as np
import pennylane as qml
import pytest
from scipy.stats import binom, chi2

import qmegs_pl as qm

PAIR = qm.Spectrum([-0.5, 0.3], [0.55, 0.4])


def test_the_interval_covers_and_the_standard_error_is_the_scatter():
    n_runs = 100
    settings = {"depth": 40, "n_samples": 30, "shots": 30, "gap": 0.7}
    found = [qm.QMEGS(2, random_state=k, **settings).fit(PAIR).difference() for k in range(n_runs)]
    misses = sum(not each.interval[0] <= 0.8 <= each.interval[1] for each in found)
    assert misses <= binom.ppf(0.99, n_runs, 0.05)
    squares = sum(((each.value - 0.8) / each.stderr) ** 2 for each in found)
    assert chi2.ppf(0.005, n_runs) < squares < chi2.ppf(0.995, n_runs)


@pytest.mark.parametrize("states", [["01"], ["01", "00"]])
def test_a_circuits_gap_is_covered_within_the_two_intervals_together(states):
    hamiltonian = qml.Z(0) @ qml.Z(1) + 0.6 * qml.X(0) + 0.6 * qml.X(1)
    source = qm.CrossHadamardTest(hamiltonian, states)
    fitted = qm.QFAMES(2, which="lowest", precision=0.02, random_state=0).fit(source)
    exact = np.diff(np.linalg.eigvalsh(qml.matrix(hamiltonian)))[0]
    gap = fitted.difference()
    value, half = map(float, str(gap).split(" ± "))
    assert value - half <= gap.interval[0] <= exact <= gap.interval[1] <= value + half
    assert np.ptp(gap.interval) <= sum(np.ptp(peak.interval) for peak in fitted.peaks_) + 1e-12
    assert gap.errors["trotter"] == 2 * fitted.signal_.bias
    assert fitted.difference(-1, 0).value == -gap.value


@pytest.mark.filterwarnings("ignore:The peak at")
def test_a_peak_that_is_noise_spoils_the_difference_aloud():
    fitted = qm.QMEGS(2, depth=40, random_state=0).fit(qm.Spectrum([0.3], [1.0]))
    with pytest.warns(qm.QMEGSWarning, match="cannot be told from noise"):
        assert "insignificant" in str(fitted.difference())


@pytest.mark.parametrize(
    ("count", "indices", "cause"),
    [
        (1, (), "two energies"),
        (2, (0, 2), "second"),
        (2, (-0.5, 0.3), "index"),
        (2, (1, -1), "both"),
    ],
)
def test_bad_indices_are_refused(count, indices, cause):
    fitted = qm.QMEGS(count, depth=40, random_state=0).fit(PAIR)
    with pytest.raises(ValueError, match=cause):
        fitted.difference(*indices)
