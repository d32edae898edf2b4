"""How often the error bars of a spectral function hold, and what a precision costs.

An energy is on a line where the exact curve is over half its maximum, in an empty stretch where it
is under a thousandth of that, and otherwise on a flank. Coverage is the share of (seed, energy)
pairs within 1.96 standard errors of the exact curve. Then come the widest half-width of any run, as
a share of a full line's height, the runs that warned, and the last run's bill.

    python benchmarks/spectra.py [seeds] [part of a case's name]
"""

import sys

import numpy as np
import pennylane as qml
from common import report
from scipy.stats import norm

import qmegs_pl as qm

SEEDS = int(sys.argv[1]) if len(sys.argv) > 1 else 200
ONLY = sys.argv[2] if len(sys.argv) > 2 else ""
WIDTH = 0.05
LONE = [0.7], [1.0]
FEW = [-1.0, -0.85, 0.3, 1.6], [0.45, 0.2, 0.3, 0.05]
_rng = np.random.default_rng(0)
DENSE = _rng.uniform(-1.5, 1.0, 300), _rng.dirichlet(np.ones(300))
WIDE = [-1.0, -0.85, 0.3, 400.0], FEW[1]


def exact(spectrum, energies, width):
    levels, weights = map(np.asarray, spectrum)
    return norm.pdf(energies[:, None], levels, width) @ weights


def measure(name, spectrum, fitted, width=WIDTH, precision=None, seeds=SEEDS):
    """Report one case. ``fitted`` makes a fitted estimator from a seed."""
    if ONLY not in name:
        return
    levels, weights = map(np.asarray, spectrum)
    seen = levels[(weights > 1e-3 * weights.max()) & (levels < 100)]
    energies = np.arange(seen.min() - 12 * width, seen.max() + 12 * width, width / 2)
    truth = exact(spectrum, energies, width)
    height = weights.sum() * norm.pdf(0, 0, width)
    relative = truth / truth.max()
    regions = {"lines": relative > 0.5, "empty": relative < 1e-3}
    regions["flanks"] = ~(regions["lines"] | regions["empty"])
    hits, widest, n_warned = [], 0.0, 0
    for seed in range(seeds):
        estimator = fitted(seed)
        values, std = estimator.predict(energies, return_std=True)
        hits.append(np.abs(values - truth) <= 1.96 * std)
        widest = max(widest, 1.96 * std.max() / height)
        n_warned += bool(estimator.warnings_)
    cover = {region: np.mean(np.array(hits)[:, kept]) for region, kept in regions.items()}
    text = ", ".join(f"{region} {share:.1%}" for region, share in cover.items())
    text += f"; widest {widest:.4f}; warned {n_warned}/{seeds}"
    met = all(0.92 <= share <= 0.98 for share in cover.values())
    if precision:
        met = met and widest <= precision
        text += f"; {estimator.bill_}"
    report(name, text, "92 to 98%" + (f", {precision}" if precision else ""), met)


def run(name, spectrum, source=None, width=WIDTH, precision=0.02, seeds=SEEDS):
    source = source or qm.Spectrum(*spectrum)

    def fitted(seed):
        estimator = qm.SpectralFunction(width, precision=precision, random_state=seed)
        return estimator.fit(source, progress=False)

    measure(name, spectrum, fitted, width, precision, seeds)


def refit(name, spectrum, signal, **options):
    source = qm.Spectrum(*spectrum, **options)
    measure(name, spectrum, lambda seed: qm.SpectralFunction(WIDTH).fit(signal(source, seed)))


def gaussian(n, depth, sigma, shots):
    def signal(source, seed):
        draw = qm.sampler.integer_times if source.integer_times else qm.sampler.real_times
        times = draw(n, depth, sigma=sigma, random_state=seed)
        return source.measure(times, shots=shots, random_state=seed + SEEDS)

    return signal


def even(times, shots):
    return lambda source, seed: source.measure(times, shots=shots, random_state=seed)


def in_rounds(source, seed):
    estimator = qm.QMEGS(precision=3e-3, n_samples=200, random_state=seed)
    return estimator.fit(source, progress=False).signal_


def probed(hamiltonian, probe, n):
    """A source from the exact ground state, and its lines by dense diagonalisation."""
    levels, vectors = np.linalg.eigh(qml.matrix(hamiltonian, wire_order=range(n)))
    excited = qml.matrix(probe, wire_order=range(n)) @ vectors[:, 0]
    strengths = np.abs(vectors.conj().T @ excited) ** 2
    return (levels, strengths), qm.HadamardTest(hamiltonian, vectors[:, 0], probe=probe)


for label, lines in {"one line": LONE, "four lines": FEW, "300 lines": DENSE}.items():
    run(f"source, {label}", lines)
run("source, four lines, precision 0.1", FEW, precision=0.1)
run("source, four lines, precision 0.002", FEW, precision=0.002)
run("source, 8,000 widths wide (random times)", WIDE, precision=0.05)
run("source, whole powers", FEW, qm.Spectrum(*FEW, integer_times=True))
run("source, Ising ring of 6, Trotter", *probed(qm.models.ising(6, 1.5), qml.Z(0), 6), width=0.2)
hubbard = probed(qm.models.hubbard(3, 1, 4), qml.jordan_wigner(qml.FermiA(2)), 6)
run("source, Hubbard chain of 3 less an electron, Trotter", *hubbard, width=0.2)

for label, lines in {"one line": LONE, "four lines": FEW, "300 lines": DENSE}.items():
    refit(f"signal, Gaussian times, 1 shot, {label}", lines, gaussian(2000, 20, 4, 1))
    refit(f"signal, Gaussian times, 100 shots, {label}", lines, gaussian(300, 20, 4, 100))
refit("signal, Gaussian times at 5 times the depth", FEW, gaussian(1000, 100, 1, 10))
refit("signal, Gaussian times, exact means", FEW, gaussian(300, 40, 2, None))
refit("signal, whole Gaussian times", FEW, gaussian(300, 30, 3, 10), integer_times=True)
refit("signal, even times from 0", FEW, even(np.arange(0, 80, 0.5), 50))
refit("signal, even times of both signs, 1 shot", FEW, even(np.linspace(-80, 80, 2000), 1))
refit("signal, rounds of QMEGS", FEW, in_rounds)
