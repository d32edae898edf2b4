"""Whether intervals hold: physical spectra, crossed with every way to measure them.

    python calibration.py [--runs N] [--molecules references.json] [way ...]

The way "gate noise" is a table of its own, from real circuits with a channel on every gate, and
"sweep" follows two levels of the Hubbard chain through `transform`.
A cell shows the share of peaks that are unflagged misses, and in brackets the share flagged.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np
from common import report
from joblib import Parallel, delayed

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from cells import SPECTRA, WAYS, hubbard_sweep, tally
from noisy_systems import CHANNELS, NOISY_WAYS, noisy_tally

# These measure the gapped spectrum well, on ideal hardware.
WELL_MEASURED = ("Gaussian", "few times", "precision", "even", "one-sided", "X only")


def row(way, spectra, runs, jobs):
    cells = Parallel(jobs)(delayed(tally)(each, way, range(runs)) for each in spectra.values())
    shares = [
        (cell.misses / max(cell.peaks, 1), cell.flagged / max(cell.peaks, 1)) for cell in cells
    ]
    detail = " | ".join(f"{100 * missed:.1f} ({100 * flagged:.0f})" for missed, flagged in shares)
    report(way, detail, "8%", max(missed for missed, _ in shares) <= 0.08)
    if way in WELL_MEASURED:
        gapped = cells[0]
        detail = f"shots' part {gapped.shots:.2f}, whole {gapped.whole:.1f} of the Cramér-Rao width"
        report(
            f"{way}, gapped",
            detail,
            "1.3, 10% flagged",
            gapped.shots <= 1.3 and shares[0][1] <= 0.1,
        )


def noisy_row(system, channel, runs):
    return [noisy_tally(system, channel, way, range(runs)) for way in NOISY_WAYS]


def gate_noise(runs, jobs):
    print(" | ".join(NOISY_WAYS))
    names = [(system, channel) for system in ("chain", "molecule") for channel in CHANNELS]
    rows = Parallel(jobs)(delayed(noisy_row)(*each, runs) for each in names)
    for name, cells in zip(names, rows, strict=True):
        detail = " | ".join(
            f"{100 * missed / n:.1f} ({100 * flagged / n:.0f}) ±{width:.1e}"
            for n, flagged, missed, width in cells
        )
        met = all(missed <= 0.08 * n and flagged <= 0.3 * n for n, flagged, missed, _ in cells)
        report(", ".join(name), detail, "8%, 30% flagged", met)


def sweep(runs, jobs):
    for gap in (None, 0.1):
        sweeps = Parallel(jobs)(delayed(hubbard_sweep)(seed, gap=gap) for seed in range(runs // 2))
        values = [value for each in sweeps for value in each]
        clean = [hit for peak, hit in values if peak and not peak.flags]
        missed, flagged = clean.count(False) / len(values), 1 - len(clean) / len(values)
        detail = f"{100 * missed:.1f} ({100 * flagged:.0f}, or lost)"
        report(f"sweep, gap={gap}", detail, "8%, 30% flagged", missed <= 0.08 and flagged <= 0.3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("ways", nargs="*", default=[*WAYS, "gate noise", "sweep"])
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--molecules", type=Path, help="JSON of each one's energies and weights")
    options = parser.parse_args()
    spectra = {name: make() for name, make in SPECTRA.items()}
    for name, entry in json.loads(
        options.molecules.read_text() if options.molecules else "{}"
    ).items():
        if name in ("h2o", "n2_2.0_fc"):
            spectra[name] = np.array(entry["energies"]), np.array(entry["weights"])
    print(" | ".join(spectra))
    for way in options.ways:
        if way == "gate noise":
            gate_noise(options.runs, options.jobs)
        elif way == "sweep":
            sweep(options.runs, options.jobs)
        else:
            row(way, spectra, options.runs, options.jobs)
