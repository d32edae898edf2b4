"""What a stated gap gains, and what a run gives under a cap or a budget.

    python gaps.py [--runs N] [section ...]

Every gap that is stated here is true. The molecules need PySCF.
"""

import argparse
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from common import report
from joblib import Parallel, delayed

import qmegs_pl as qm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import cells
import oracles

CHEMICAL_ACCURACY = 1.6e-3
GATE_CAP = qm.Budget(two_qubit_max=10_000, n_shots=1e7)


class Table:
    """The reported peaks of many runs, each against its true level."""

    def __init__(self, job, runs):
        batches = Parallel(-1)(delayed(quietly)(job, seed) for seed in range(runs))
        rows = np.array([row for batch in batches for row in batch], float)
        self.errors, self.widths, flagged, self.t_total, self.n_shots, self.gates = rows.T
        self.flagged = flagged.mean()
        self.coverage = np.mean(self.errors <= self.widths)
        self.unflagged_misses = np.mean((self.errors > self.widths) & (flagged == 0))
        self.width = np.median(self.widths)
        self.rms_error = np.sqrt(np.mean(self.errors**2))

    def __str__(self):
        return (
            f"±{self.width:.2g} for an rms error of {self.rms_error:.2g}, "
            f"{self.coverage:.1%} cover, {self.flagged:.1%} flagged"
        )


def quietly(job, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qm.QMEGSWarning)
        return job(seed)


def rows_of(fitted, levels):
    """A row of the table for each peak, against the nearest of the levels that it may be."""
    bill = fitted.bill_
    return [
        (
            np.abs(np.subtract(levels, peak.eigenvalue)).min(),
            np.ptp(peak.interval) / 2,
            bool(peak.flags),
            bill.t_total,
            bill.n_shots,
            bill.two_qubit_total or 0,
        )
        for peak in fitted.peaks_
    ]


def spectrum_run(seed, spectrum, **settings):
    fitted = qm.QMEGS(1, random_state=seed, **settings).fit(qm.Spectrum(*spectrum), progress=False)
    return rows_of(fitted, cells.heaviest(spectrum)[0])


def coverage(runs):
    spectra = {name: cells.SPECTRA[name]() for name in ("gapped", "Ising", "XXZ", "doublet")}
    spectra["Hubbard"] = cells.hubbard_orbitals()
    spectra |= {f"H4 at {angstrom} Å": cells.hydrogen(angstrom) for angstrom in (1.0, 1.8, 2.0)}
    for name, spectrum in spectra.items():
        gap = cells.heaviest(spectrum)[1]
        for product in (10, 30):
            settings = {"gap": gap, "depth": product / gap, "n_samples": 100, "shots": 100}
            table = Table(partial(spectrum_run, spectrum=spectrum, **settings), runs)
            ratio = table.width / table.rms_error
            met = 0.92 <= table.coverage <= 0.98 and ratio <= 2.5
            detail = f"{table}; a ratio of {ratio:.2f}"
            report(f"{name}, depth × gap = {product}", detail, "92% to 98%, 2.5", met)


def pair_run(seed, gap):
    levels, weights = oracles.paper_case(seed)
    estimator = qm.QMEGS(2, precision=1e-3, gap=gap, random_state=seed)
    return rows_of(estimator.fit(qm.Spectrum(levels, weights), progress=False), levels[:2])


def costs(runs):
    molecule = partial(spectrum_run, spectrum=cells.hydrogen(1.0), precision=CHEMICAL_ACCURACY)
    lattice = partial(spectrum_run, spectrum=cells.hubbard_orbitals(), precision=1e-3)
    for name, job, precision, true_gap, target in (
        ("H4", molecule, CHEMICAL_ACCURACY, 0.4, 45),
        ("Hubbard", lattice, 1e-3, 1.0, 90),
        ("the Ising pair", pair_run, 1e-3, 0.01, 320),
    ):
        for gap in (None, true_gap):
            table = Table(partial(job, gap=gap), runs)
            cost = np.median(table.t_total) * precision
            met = table.coverage >= 0.92 and (gap is None or cost <= target)
            detail = f"t_total × precision {cost:.0f}; {table}"
            report(f"{name}, gap={gap}", detail, f"{target} with a gap, 92%", met)


def noisy_run(seed, exact, gap):
    (fitted,) = cells.noisy_fits(exact[seed % 2], 200, [seed], gap)
    return rows_of(fitted, cells.ising(1.0, "+", sites=4)[0][0])


def noisy(runs):
    source = cells.noisy_chain(0.05)
    times = [qm.sampler.real_times(30, 8, random_state=seed) for seed in range(2)]
    exact = [source.measure(each, shots=None, progress=False) for each in times]
    for gap in (None, 2.6):
        table = Table(partial(noisy_run, exact=exact, gap=gap), runs)
        met = table.coverage >= 0.92 and (gap is None or table.width <= 0.08)
        report(f"the noisy chain, gap={gap}", table, "±0.08 with a gap, 92%", met)


def circuit_run(seed, angstrom, budget, precision=CHEMICAL_ACCURACY, gap=None):
    source, ground = cells.hydrogen_circuits(angstrom)
    estimator = qm.QMEGS(1, precision=precision, gap=gap, random_state=seed)
    return rows_of(estimator.fit(source, budget=budget, progress=False), ground)


def capped(runs):
    for angstrom, gap in ((1.0, 0.4), (1.0, None), (1.8, None), (2.0, None)):
        table = Table(partial(circuit_run, angstrom=angstrom, budget=GATE_CAP, gap=gap), runs)
        reached = np.mean(table.widths <= CHEMICAL_ACCURACY)
        detail = (
            f"{table}; {table.unflagged_misses:.1%} unflagged misses, {reached:.0%} reach 1.6 mHa, "
            f"{np.median(table.n_shots):.2g} shots"
        )
        met = table.unflagged_misses <= 0.08 and (gap is None or reached >= 0.9)
        report(f"H4 at {angstrom} Å in 10,000 gates, gap={gap}", detail, "8%; 1.6 mHa", met)


def budget(runs):
    widths = [np.inf]
    limit = qm.Budget(two_qubit_total=2e7)
    for precision in (1e-2, CHEMICAL_ACCURACY, 1e-5):
        table = Table(partial(circuit_run, angstrom=1.0, budget=limit, precision=precision), runs)
        detail = f"{table}; {np.median(table.gates):.2g} gates"
        met = table.unflagged_misses <= 0.08 and table.width <= 1.1 * min(widths)
        report(f"H4 in 2e7 gates, asked for {precision:g}", detail, "no wider than before", met)
        widths.append(table.width)


if __name__ == "__main__":
    sections = {each.__name__: each for each in (coverage, costs, noisy, capped, budget)}
    parser = argparse.ArgumentParser()
    parser.add_argument("sections", nargs="*", default=list(sections))
    parser.add_argument("--runs", type=int, default=200)
    options = parser.parse_args()
    for section in options.sections:
        sections[section](options.runs)
