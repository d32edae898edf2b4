"""Many light levels look like a decay at first, and must not be taken for one."""

import numpy as np
import pennylane as qml
import pytest
from cells import Device, neel
from oracles import covers

import qmegs_pl as qm

pytestmark = pytest.mark.filterwarnings("ignore:A lower level")


def device(sites, **faults):
    source = Device(neel(sites), **faults)
    source.window = -0.75 * (sites - 1), 0.75 * (sites - 1)
    return source


def test_a_noiseless_chain_gives_its_two_lowest_levels():
    source = qm.HadamardTest(qml.spin.heisenberg("chain", [10], coupling=[0.25] * 3), "01" * 5)
    fitted = qm.QMEGS(2, which="lowest", precision=1e-2, random_state=0).fit(source)
    assert all(map(covers, fitted.peaks_, neel(10)[0][:2]))
    assert not fitted.warnings_


@pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")
def test_an_ideal_source_is_never_said_to_decay():
    for seed in range(3):
        fitted = qm.QMEGS(1, depth=3, shots=10, random_state=seed).fit(qm.Spectrum(*neel(12)))
        assert "decay" not in fitted.summary()


# The first three ended as damped, or lost every peak. The last took two levels for a detuned one.
@pytest.mark.parametrize(
    ("sites", "decay", "seed"), [(10, True, 0), (10, True, 7), (12, True, 10), (12, False, 22)]
)
def test_a_device_that_may_be_noisy_is_followed_until_the_levels_show(sites, decay, seed):
    levels, weights = neel(sites)
    (peak,) = qm.QMEGS(1, precision=1e-2, decay=decay, random_state=seed).fit(device(sites)).peaks_
    assert any(covers(peak, level) for level in levels[weights > weights.max() / 2])
    assert not peak.flags and np.ptp(peak.interval) <= 2e-2


def test_the_lowest_levels_are_found_on_a_device_that_does_decay():
    source = device(10, rate=0.003, readout=0.01, phase=0.05, detuning=0.01)
    fitted = qm.QMEGS(2, which="lowest", precision=1e-2, decay=True, random_state=0).fit(source)
    assert all(map(covers, fitted.peaks_, neel(10)[0][:2]))
    assert not any(peak.flags for peak in fitted.peaks_)


@pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")
@pytest.mark.parametrize(
    ("faults", "settings", "longest"),
    [
        ({"rate": 0.05}, {}, 50),
        ({"gauss": 0.05}, {"gap": 1.0}, 50),
        ({"gauss": 0.05}, {"depth": 30}, 30),
    ],
)
def test_no_run_looks_far_past_a_decay_that_levels_cannot_explain(faults, settings, longest):
    for seed in range(3):
        estimator = qm.QMEGS(1, precision=1e-3, decay=True, random_state=seed, **settings)
        assert estimator.fit(Device(([0.5], [0.9]), **faults)).cost_.t_max <= longest
