"""Each point of a sweep has the peaks, intervals and flags of a fit."""

import warnings

import numpy as np
import pennylane as qml
import pytest
from cells import hubbard_sweep
from oracles import covers
from scipy.stats import binom

import qmegs_pl as qm


def crossing(x):
    return qm.Spectrum([x, -x], [0.5, 0.4])


def test_the_peaks_are_those_of_a_fit_to_the_same_data():
    fitted = qm.QMEGS(2, depth=100, shots=10, random_state=0).fit(crossing(-0.5))
    signal = qm.QMEGS(2, depth=100, shots=10, random_state=1).fit(crossing(-0.4)).signal_
    energies, weights, peaks = fitted.transform(signal, return_weights=True, return_peaks=True)
    assert peaks == list(qm.QMEGS(2).fit(signal).peaks_)
    assert energies.tolist() == [peak.eigenvalue for peak in peaks]
    assert weights.tolist() == [peak.weight for peak in peaks]


def test_asking_for_the_peaks_changes_no_value():
    def sweep(**options):
        fitted = qm.QMEGS(2, depth=100, random_state=0).fit(crossing(-0.5))
        return fitted.transform([crossing(-0.4), crossing(-0.3)], **options)

    energies, peaks = sweep(return_peaks=True)
    assert (energies == sweep()).all() and np.shape(peaks) == energies.shape
    assert covers(peaks[1][0], -0.3) and covers(peaks[1][1], 0.3)


@pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")
def test_a_crossing_is_flagged_and_a_lost_peak_is_none():
    fitted = qm.QMEGS(2, depth=200, random_state=0).fit(crossing(-0.2))
    sweep = [*map(crossing, (-0.2, -0.1, 0.0, 0.1)), qm.Spectrum([0.2], [0.5])]
    energies, peaks = fitted.transform(sweep, return_peaks=True)
    assert [peak.flags for peak in peaks[2]] == [("unresolved",)] * 2
    assert not any(peak.flags for peak in peaks[3])
    assert peaks[4][1] is None and np.isnan(energies[4, 1])


def test_each_lowest_level_of_a_curve_is_within_the_precision():
    fitted = qm.QMEGS(which="lowest", precision=1e-2, random_state=0).fit(crossing(0.5))
    _, peaks = fitted.transform([crossing(0.3), crossing(-0.2)], return_peaks=True)
    for (peak,), level in zip(peaks, (-0.3, -0.2), strict=True):
        assert covers(peak, level) and np.ptp(peak.interval) <= 2e-2


def test_the_items_that_miss_the_precision_are_named():
    fitted = qm.QMEGS(1, precision=1e-3, gap=1, random_state=0).fit(qm.Spectrum([0.5], [0.5]))
    sweep = [qm.Spectrum([0.5], [weight]) for weight in (0.9, 0.6, 0.35, 0.3)]
    with pytest.warns(qm.QMEGSWarning, match="not reached in items 2, 3:"):
        fitted.set_params(shots=1).transform(sweep)
    _, peaks = fitted.set_params(shots=200).transform(sweep, return_peaks=True)
    assert all(np.ptp(peak.interval) <= 2e-3 for (peak,) in peaks)


def test_the_peaks_come_beside_a_gradient():
    def source(c):
        return qm.HadamardTest(qml.Hamiltonian([c, 0.5], [qml.Z(0), qml.X(0)]), "1")

    def energy(c):
        energies, (peak,) = fitted.transform(source(c), return_peaks=True)
        assert covers(peak, -np.hypot(1, 0.5))
        return energies[0]

    fitted = qm.QMEGS(1, depth=30, shots=None, random_state=0).fit(source(1.0))
    assert qml.grad(energy)(qml.numpy.array(1.0)) == pytest.approx(-1 / np.hypot(1, 0.5), abs=1e-3)


def test_a_hubbard_sweep_is_never_silently_beyond_its_precision():
    values = []
    for seed in range(2):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            sweep = hubbard_sweep(seed, gap=0.1)
        wide = any(peak and np.ptp(peak.interval) > 2e-3 for peak, _ in sweep)
        assert wide == any("was not reached" in str(each.message) for each in caught)
        values += sweep
    clean = [hit for peak, hit in values if peak and not peak.flags]
    assert len(clean) >= len(values) / 2
    assert clean.count(False) <= binom.isf(0.01, len(clean), 0.05)
