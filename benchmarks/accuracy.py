"""Errors, coverage and quantum cost, over many seeded runs on known spectra.

Give the names of some sections to run only those.
"""

import sys
from pathlib import Path

import numpy as np
from common import report, timed
from joblib import Parallel, delayed

import qmegs_pl as qm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from oracles import covers, hard_spectrum, largest_error, paper_case, random_spectrum


def runs(job, n):
    return Parallel(n_jobs=-1, backend="multiprocessing")(
        delayed(job[0])(s, *job[1:]) for s in range(n)
    )


def ising_run(seed, settings):
    levels, weights = paper_case(seed)
    estimator = qm.QMEGS(2, depth=3200, gap=0.01, random_state=seed, **settings)
    fitted = estimator.fit(qm.Spectrum(levels, weights))
    error = 3200 * np.abs(fitted.eigenvalues_ - levels[:2]).max()
    return error, np.mean(list(map(covers, fitted.peaks_, levels))), fitted.cost_.t_total / 3200


def ising():
    for name, settings, target in (
        ("Algorithm 2", {"refine": False}, np.inf),
        ("refined", {}, 0.235),
        ("50 times of 200 shots", {"n_samples": 50, "shots": 200}, np.inf),
        ("adaptive", {"schedule": "adaptive"}, 0.165),
    ):
        errors, hits, costs = np.transpose(runs((ising_run, settings), 1000))
        detail = (
            f"error x depth {errors.mean():.3f} ± {errors.std() / 1000**0.5:.3f}, largest "
            f"{errors.max():.2f}, coverage {hits.mean():.1%}, t_total {costs.mean():.0f} x depth"
        )
        met = errors.mean() <= target and 0.92 <= hits.mean() <= 0.98
        report(name, detail, f"{target}, 92% to 98%", met)


def noise_run(seed):
    return len(qm.QMEGS(depth=400, random_state=seed).fit(qm.Spectrum([0], [0])).peaks_) > 0


def noise():
    rate = np.mean(runs((noise_run,), 2000))
    report("runs of pure noise with a peak", f"{rate:.1%}", "5%", rate <= 0.05)


def spectrum_run(seed):
    levels, spectrum = random_spectrum(seed, 1e-3)
    fitted = qm.QMEGS(precision=1e-3, random_state=seed).fit(qm.Spectrum(*spectrum))
    hits = sum(any(covers(peak, level) for peak in fitted.peaks_) for level in levels)
    return largest_error(levels, fitted.eigenvalues_) <= 1e-3, hits, levels.size


def spectra():
    found, hits, sizes = np.sum(runs((spectrum_run,), 200), axis=0)
    report("random spectra within the precision", f"{found / 200:.1%}", "93%", found >= 186)
    report("their coverage", f"{hits / sizes:.1%}", "92%", hits >= 0.92 * sizes)


def precision_run(seed, settings, tail=254):
    levels, weights = paper_case(seed)
    if tail < 254:
        levels = np.r_[levels[:2], np.random.default_rng(seed).uniform(-0.5, 3, tail)]
        weights = np.r_[0.4, 0.4, np.full(tail, 0.2 / tail)]
    estimator = qm.QMEGS(random_state=seed, **settings)
    seconds, fitted = timed(lambda: estimator.fit(qm.Spectrum(levels, weights)))
    cost = fitted.cost_
    return cost.t_total, cost.t_max, cost.n_shots, cost.n_circuits, seconds


def scaling():
    precisions = 10.0 ** -np.arange(2, 9)
    for n, tail in ((None, 20), (2, 254), (None, 254)):
        table = np.array(
            [
                np.mean(runs((precision_run, {"n_eigenvalues": n, "precision": p}, tail), 10), 0)
                for p in precisions
            ]
        )
        for precision, (total, longest, shots, circuits, seconds) in zip(
            precisions, table, strict=True
        ):
            print(
                f"        {precision:.0e}: t_total {total * precision:.0f}/ε, t_max "
                f"{longest * precision:.2f}/ε, {shots:.0f} shots, "
                f"{circuits:.0f} circuits, {seconds:.2f} s"
            )
        slope = np.polyfit(-np.log(precisions), np.log(table[:, 0]), 1)[0]
        report(
            f"slope of t_total, n_eigenvalues={n}, {tail} tail levels",
            f"{slope:.2f}",
            "1 ± 0.1",
            abs(slope - 1) <= 0.1,
        )


def capped_run(seed, precision):
    tail = np.random.default_rng(seed).uniform(0.6, 3, 10)
    source = qm.Spectrum(np.r_[-0.5, 0.3, tail], np.r_[0.4, 0.4, np.full(10, 0.02)])
    fitted = qm.QMEGS(2, precision=precision, gap=0.3, depth=50, random_state=seed).fit(source)
    return fitted.cost_.n_shots, largest_error([-0.5, 0.3], fitted.eigenvalues_)


def capped():
    table = np.array([np.mean(runs((capped_run, p), 20), 0) for p in (1e-3, 1e-4, 1e-5, 1e-6)])
    slope = np.polyfit(np.log(table[:, 0]), np.log(table[:, 1]), 1)[0]
    detail = f"{slope:.2f}, down to {table[-1, 1]:.1e} at {table[-1, 0]:.1e} shots"
    report("slope of error in shots at depth 50", detail, "-0.5", abs(slope + 0.5) <= 0.1)


def plan_run(seed, plan, integer):
    levels, weights = hard_spectrum(seed, plan.regime, plan.depth, 0.3)
    source = qm.Spectrum(levels, weights, integer_times=integer)
    return largest_error(levels[:2], plan.estimator(random_state=seed).fit_transform(source)) > 0.01


def plans():
    for prior in ({}, {"gap": 0.3}, {"tail_gap": 0.3}, {"integer_times": True}):
        for guaranteed, n in ((True, 40), (False, 400)):
            plan = qm.plan(0.01, 0.4, 0.15, guaranteed=guaranteed, **prior)
            failures = sum(runs((plan_run, plan, "integer_times" in prior), n))
            detail = f"{failures} of {n} fail; depth {plan.depth:.0f}, N {plan.n_samples}"
            report(f"plan {prior}, guaranteed={guaranteed}", detail, "5%", failures <= 0.05 * n)


if __name__ == "__main__":
    for section in (ising, noise, spectra, scaling, capped, plans):
        if section.__name__ in sys.argv or len(sys.argv) == 1:
            section()
