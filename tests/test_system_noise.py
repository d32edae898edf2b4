"""Noise on the system's qubits gives each level a rate, a phase and a shift of its own."""

import numpy as np
import pytest
from noisy_systems import CHANNELS, Lindblad, noisy_system, noisy_tally
from oracles import covers
from scipy.stats import binom

import qmegs_pl as qm

pytestmark = pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")

RING = Lindblad(qm.models.ising(3, 1.0), "000", 0.01)


def test_the_fast_noisy_circuits_are_those_of_default_mixed():
    import pennylane as qml

    source, _, _ = noisy_system("chain", "amplitude damping")
    for time in (0.55, -0.55):
        tape = source.tapes.hardware(time, np.pi / 2)
        noisy = [
            each
            for gate in tape.operations
            for each in (gate, *(qml.AmplitudeDamping(1e-4, wire) for wire in gate.wires))
        ]
        (mean,) = qml.execute([tape.copy(operations=noisy)], qml.device("default.mixed"))
        assert source.expectation(time).imag == pytest.approx(mean, abs=1e-10)


@pytest.mark.parametrize("channel", CHANNELS)
def test_intervals_hold_with_a_channel_on_every_gate(channel):
    n_peaks, flagged, misses, _ = noisy_tally("chain", channel, "fixed depth, gap", range(4))
    assert flagged <= 0.3 * n_peaks and misses <= binom.isf(0.01, n_peaks, 0.05)


def test_each_levels_phase_and_rate_are_fitted():
    settings = {"depth": 100, "n_samples": 200, "shots": 100_000, "gap": 0.5}
    fitted = qm.QMEGS(2, decay=True, random_state=0, **settings).fit(RING)
    # One phase for both would put them 1.5e-3 and more away.
    np.testing.assert_allclose(fitted.eigenvalues_, RING.levels[:2], atol=4e-4)
    assert all(map(covers, fitted.peaks_, RING.levels))
    assert not any(peak.flags for peak in fitted.peaks_)
    # The true shift, which the fit cannot see, is more than the shots' part.
    shift = np.abs(RING.poles.imag + RING.levels[0]).min()
    assert fitted.peaks_[0].errors["shots"] < shift < fitted.peaks_[0].errors["noise"]


def test_a_run_stops_buying_shots_once_the_noise_is_the_larger_part():
    budget = qm.Budget(n_shots=1e11)
    estimator = qm.QMEGS(2, precision=1e-5, gap=0.5, decay=True, random_state=0)
    fitted = estimator.fit(RING, budget=budget)
    assert all(map(covers, fitted.peaks_, RING.levels))
    assert all(peak.errors["shots"] > peak.errors["noise"] / 3 for peak in fitted.peaks_)
    assert "whatever the shots" in fitted.warnings_[0]


def test_a_fine_precision_does_not_survey_past_the_decay():
    source = qm.Spectrum([-0.5, 0.3], [0.55, 0.45], decay_rate=0.075)
    for seed in range(3):
        fitted = qm.QMEGS(2, precision=1e-4, decay=True, random_state=seed).fit(source)
        assert all(map(covers, fitted.peaks_, source.eigenvalues))
        assert not any(peak.flags for peak in fitted.peaks_)
        assert np.abs(fitted.signal_.times[fitted.signal_.rounds == 0]).max() < 1 / 0.075
