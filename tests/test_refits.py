"""What an estimator keeps, shows and scores between one fit and the next."""

import numpy as np
import pytest
import sklearn

import qmegs_pl as qm

SOURCE = qm.Spectrum([0.5], [1])


class Offline:
    def measure(self, times, **options):
        raise ConnectionError("no route")


@pytest.mark.parametrize(
    ("arguments", "options", "error"),
    [
        (["typo"], {}, TypeError),
        ([[1, 2], [1j]], {}, ValueError),
        ([SOURCE.measure([0.0])], {}, ValueError),
        ([qm.Spectrum([0.1], [1])], {"budget": qm.Budget(n_shots=1)}, qm.BudgetError),
        ([Offline()], {}, qm.MeasurementError),
    ],
)
def test_a_call_that_measures_nothing_leaves_the_last_fit_whole(arguments, options, error):
    fitted = qm.QMEGS(1, depth=50, random_state=0).fit(SOURCE)
    before = fitted.signal_, fitted.peaks_, fitted.bill_, fitted.summary()
    with pytest.raises(error):
        fitted.fit(*arguments, **options)
    assert (fitted.signal_, fitted.peaks_, fitted.bill_, fitted.summary()) == before


def test_a_run_that_fails_midway_leaves_its_own_rows_and_no_stale_peaks():
    class Fails:
        calls = 0

        def measure(self, times, **options):
            self.calls += 1
            return (SOURCE if self.calls == 1 else Offline()).measure(times, **options)

    fitted = qm.QMEGS(1, depth=50, random_state=0).fit(SOURCE)
    with pytest.raises(qm.MeasurementError):
        fitted.fit(Fails(), batch_size=10)
    assert len(fitted.signal_) == 10
    assert not hasattr(fitted, "eigenvalues_")


def test_the_text_display_of_scikit_learn_is_obeyed():
    fitted = qm.QMEGS(1, depth=50, random_state=0).fit(SOURCE)
    for estimator in (fitted, qm.QMEGS()):
        assert set(estimator._repr_mimebundle_()) == {"text/plain", "text/html"}
        with sklearn.config_context(display="text"):
            assert set(estimator._repr_mimebundle_()) == {"text/plain"}
            assert not hasattr(estimator, "_repr_html_")


def test_the_score_counts_a_fitted_readout_offset():
    times = qm.sampler.real_times(300, 60, random_state=0)
    chances = (1.2 + 0.7 * qm.Spectrum([0.3, 0.9], [0.6, 0.4]).expectation(times).view(float)) / 2
    means = np.random.default_rng(0).binomial(40_000, chances) / 20_000 - 1
    signal = qm.Signal.from_complex(times, means.view(complex), 40_000)
    # All that is left is shot noise, of variance 1 / 40,000 or less.
    least = 1 - 1.2 / 40_000 / np.mean(means**2)
    assert qm.QMEGS(decay=True).fit(signal).score(signal) > least
