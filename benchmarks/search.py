"""The classical search against a dense filter, and its memory at depth 1e7."""

import numpy as np
from common import peak_gib, report, timed

import qmegs_pl as qm

DEPTH = 12800
source = qm.Spectrum([-0.78, -0.64, 0.1, 0.5], [0.4, 0.4, 0.02, 0.02])
signal = qm.QMEGS(2, depth=DEPTH, random_state=0).fit(source).signal_


def dense_filter():
    grid = np.arange(-np.pi, np.pi, 0.5 / DEPTH)
    times, values = signal.times[::2], signal.means.view(complex)
    pieces = np.array_split(grid, 100)
    return np.concatenate([abs(np.exp(1j * np.outer(piece, times)) @ values) for piece in pieces])


slow, _ = timed(dense_filter, 3)
fast, _ = timed(lambda: qm.QMEGS(2, window=(-np.pi, np.pi)).fit(signal), 30)
detail = f"{slow / fast:.0f}x ({1e3 * fast:.1f} ms against {slow:.2f} s)"
report("fit(signal) against a dense filter", detail, "200x", slow / fast >= 200)

script = """
import qmegs_pl as qm
source = qm.Spectrum([-0.78, -0.64], [0.4, 0.4])
found = qm.QMEGS(2, depth=1e7, random_state=0).fit_transform(source)
assert abs(found - source.eigenvalues).max() < 1e-7
"""
seconds, memory = timed(lambda: peak_gib(script))
report("memory at depth 1e7", f"{memory:.2f} GiB, in {seconds:.0f} s", "1 GiB", memory < 1)

times = np.arange(12800)
signal = qm.Spectrum([-0.78, -0.64], [0.4, 0.4]).measure(times, random_state=0)
seconds, _ = timed(lambda: qm.baselines.ESPRIT(2).fit(signal), 3)
report("ESPRIT on 12800 points", f"{seconds:.2f} s", "about 1 s", seconds < 1.5)


def spread_out(n, seed):
    levels = np.linspace(-2.8, 2.8, n) + np.random.default_rng(seed).uniform(-1, 1, n) / n
    estimator = qm.QMEGS(n, precision=1e-4, min_weight=0.5 / n, random_state=seed)
    return timed(lambda: estimator.fit(qm.Spectrum(levels, np.full(n, 1 / n))))[0]


for n in (2, 3):
    few, many = (np.median([spread_out(k, seed) for seed in range(3)]) for k in (n, 10 * n))
    detail = f"{many / few:.0f}x ({many:.2f} s against {few:.2f} s)"
    report(f"{10 * n} peaks against {n}, to a precision", detail, "30x", many <= 30 * few)


def capped(seed):
    tail = np.random.default_rng(seed).uniform(0.6, 3, 10)
    source = qm.Spectrum(np.r_[-0.5, 0.3, tail], np.r_[0.4, 0.4, np.full(10, 0.02)])
    estimator = qm.QMEGS(2, precision=1e-5, gap=0.3, depth=50, random_state=seed)
    return timed(lambda: estimator.fit(source))[0]


seconds = [capped(seed) for seed in range(10)]
detail = f"median {np.median(seconds):.1f} s, longest {max(seconds):.1f} s"
report("a capped run with ten tail levels", detail, "about 2 s", np.median(seconds) < 2.5)
