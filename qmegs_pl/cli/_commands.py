"""What each subcommand does."""

from __future__ import annotations

import json
import math
import os
import sys
import tempfile
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

import qmegs_pl as qm

from .. import _optional
from ..fitting import Estimator, result_of, shown
from ..inference import summary
from ..signal import count_states

_FIT = ("n_eigenvalues", "gap", "window", "min_weight", "confidence", "decay")
_BOND_ANGSTROM = 2.0


def run(options: Namespace) -> None:
    _require_plotting(options)
    estimator = _estimator(
        options, len(options.state or ()), "precision", "depth", "n_samples", "schedule"
    )
    estimator.set_params(shots=options.shots or None, random_state=options.seed)
    source = _source(options)
    budget = qm.Budget(
        n_shots=options.max_shots, n_circuits=options.max_circuits, two_qubit_max=options.max_gates
    )
    if options.dry_run:
        bill = estimator.dry_run(source, budget=budget)
        return print(json.dumps(asdict(bill)) if options.json else f"bill: {bill}")
    try:
        estimator.fit(
            source, checkpoint=options.checkpoint, budget=budget, progress=not options.quiet
        )
    except BaseException as error:
        if hasattr(estimator, "signal_") and not options.checkpoint:
            error.add_note(f"The data measured so far is in {_rescue(estimator.signal_)}.")
        raise
    try:
        if options.save:
            estimator.signal_.save(options.save)
    except OSError as error:
        error.add_note(f"The signal is in {_rescue(estimator.signal_)} instead.")
        raise
    finally:
        _report(estimator, options)


def fit(options: Namespace) -> None:
    _require_plotting(options)
    signal = qm.Signal.load(options.signal)
    _report(_estimator(options, count_states(signal)).fit(signal), options)


def plan(options: Namespace) -> None:
    names = ("precision", "p_min", "p_tail", "failure_probability", "gap", "tail_gap", "window")
    prior = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    regimes = {"gapless": True, "short_depth": options.gap, "constant_depth": options.tail_gap}
    plans = [
        qm.plan(**prior, regime=regime, integer_times=options.integer_times, guaranteed=proved)
        for regime, possible in regimes.items()
        for proved in (True, False)
        if possible and not (proved and options.integer_times and regime != "gapless")
    ]
    print(
        json.dumps({"plans": [*map(asdict, plans)]}) if options.json else "\n".join(map(str, plans))
    )


def demo(options: Namespace) -> None:
    import pennylane as qml

    # At this length the Hartree-Fock state is spread over two eigenstates.
    geometry = np.array([[0.0, 0.0, 0.0], [0.0, 0.0, _BOND_ANGSTROM]])
    molecule = qml.qchem.Molecule(["H", "H"], geometry, unit="angstrom")
    hamiltonian, _ = qml.qchem.molecular_hamiltonian(molecule)
    source = qm.HadamardTest(hamiltonian, "1100", device=options.device)
    estimator = qm.QMEGS(2, depth=100, n_samples=200, shots=10, random_state=0).fit(source)
    energies, vectors = np.linalg.eigh(qml.matrix(hamiltonian, wire_order=range(4)))
    exact = energies[np.sort(np.argsort(np.abs(vectors[0b1100]))[-2:])]
    if options.json:
        return print(json.dumps(_record(estimator) | {"exact": exact.tolist()}))
    print(f"H2 at {_BOND_ANGSTROM} Å in STO-3G, from its Hartree-Fock state, on {options.device}.")
    print(f"Energies are in hartree.\n\n{_text(estimator)}\n")
    print("     QMEGS       exact      error  inside the interval")
    for peak, energy in zip(estimator.peaks_, exact, strict=True):
        inside = "yes" if peak.interval[0] <= energy <= peak.interval[1] else "no"
        print(
            f"{peak.eigenvalue:10.5f}  {energy:10.5f}  {peak.eigenvalue - energy:+9.1e}  {inside}"
        )


def _estimator(options: Namespace, n_states: int, *more: str) -> Estimator:
    arguments = {name: getattr(options, name) for name in (*_FIT, *more)}
    kind = qm.QFAMES if n_states > 1 else qm.QMEGS
    return kind(which="lowest" if options.lowest else "heaviest", **arguments)


def _source(options: Namespace) -> qm.HadamardTest | qm.CrossHadamardTest:
    states = [*map(_state, options.state or [None])]
    kind = qm.CrossHadamardTest if len(states) > 1 else qm.HadamardTest
    state = states if len(states) > 1 else states[0]
    evolution: qm.Exact | qm.Trotter | None = qm.Exact() if options.exact else None
    if options.order or options.step is not None:
        evolution = qm.Trotter(options.order or 2, options.step)
    hamiltonian, account = _read(options.hamiltonian, options.key, state is None)
    device = options.device
    if options.device_arg:
        from ..vendors import create_device

        plain = kind(hamiltonian, state, evolution=evolution)
        pairs = (pair.split("=", 1) for pair in options.device_arg)
        arguments = {"wires": [*plain.wires, plain.ancilla]} | {k: _value(v) for k, v in pairs}
        device = create_device(device, **arguments)
    more = {"reference": options.reference} if options.reference else {}
    source = kind(hamiltonian, state, device=device, evolution=evolution, **more)
    chosen = filter(None, source._problem.start.chosen if source._problem.start else ())
    start = "".join(f", from {each.description}" for each in chosen)
    print(f"qmegs: {account}{start}.", file=sys.stderr)
    return source


def _state(text: str | None) -> Any:
    if not (text and text.lower().endswith(".npy")):
        return text
    from ..io.text import reading

    with reading(Path(text)):
        return np.load(text, mmap_mode="r", allow_pickle=False)


def _read(path: Path, key: str | None, stateless: bool) -> tuple[object, str]:
    """The file's Hamiltonian, and an account of it for the user to check."""
    from ..io.hamiltonians import read_file
    from ..operators.hamiltonian import Hamiltonian

    given, layout = read_file(path, key)
    read = Hamiltonian(given)
    if stateless and not read.molecule:
        raise ValueError(
            "--state is required, such as --state 1100. It can be left out only for a molecule's "
            "integrals, whose file gives the number of electrons."
        )
    return given, f"read {path} as {layout}: {read}"


def _value(text: str) -> object:
    """A number, a list, true or false if the text is one. Anything else stays text."""
    try:
        return json.loads({"True": "true", "False": "false", "None": "null"}.get(text, text))
    except ValueError:
        return text


def _require_plotting(options: Namespace) -> None:
    if options.plot:
        _optional.require("matplotlib.figure", "--plot")


def _rescue(signal: qm.Signal) -> str:
    """Save paid data under a new name, here if possible."""
    folder = "." if os.access(".", os.W_OK) else None
    handle, path = tempfile.mkstemp(prefix="qmegs-signal-", suffix=".json", dir=folder)
    os.close(handle)
    signal.save(path)
    return path


def _report(estimator: Estimator, options: Namespace) -> None:
    print(json.dumps(_record(estimator), allow_nan=False) if options.json else _text(estimator))
    if options.plot:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7, 4), layout="constrained")
        qm.plot.spectrum(estimator, figure.subplots())
        figure.savefig(options.plot, dpi=150)


def _text(estimator: Estimator) -> str:
    """The summary without its warnings, which have gone to stderr."""
    return summary.as_text(shown(estimator), with_warnings=False)


def _record(estimator: Estimator) -> dict[str, object]:
    signal = estimator.signal_
    result = result_of(estimator)
    ranked = isinstance(estimator, qm.QFAMES)
    return {
        **({"multiplicities": estimator.multiplicities_.tolist()} if ranked else {}),
        "eigenvalues": estimator.eigenvalues_.tolist(),
        "weights": estimator.weights_.tolist(),
        "stderr": estimator.stderr_.tolist(),
        "peaks": [asdict(peak) for peak in estimator.peaks_],
        "confidence": estimator.confidence,
        "tail_weight": estimator.tail_weight_,
        "detection_limit": estimator.detection_limit_,
        "decay_rate": estimator.decay_rate_,
        "useful_depth": None if math.isinf(estimator.useful_depth_) else estimator.useful_depth_,
        "trotter_step": signal.step,
        "trotter_bias": signal.bias,
        "window": result.options.window,
        "cost": asdict(estimator.cost_),
        "bill": asdict(estimator.bill_),
        "notes": result.notes,
        "warnings": estimator.warnings_,
    }
