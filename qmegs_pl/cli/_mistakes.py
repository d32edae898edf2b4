"""The mistakes in a command line that can be found without the seconds that imports take."""

import math
import os
from argparse import Namespace
from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
_POSITIVE = ("precision", "depth", "n_samples", "step", "n_eigenvalues", "gap", "tail_gap")


def first_mistake(options: Namespace) -> str | None:
    return next(_mistakes(options), None)


def _mistakes(options: Namespace) -> Iterator[str]:
    yield from _on_numbers(options)
    if options.command == "run":
        yield from _on_experiment(options)
        vectors = [Path(each) for each in options.state or () if each.lower().endswith(".npy")]
        outputs = [options.checkpoint, options.save, options.plot]
        yield from _on_files([options.hamiltonian, *vectors], outputs)
    elif options.command == "fit":
        yield from _on_files([options.signal], [options.plot])
    elif options.command in ("status", "cancel"):
        yield from _on_files([options.checkpoint], [])
    plot = getattr(options, "plot", None)
    if plot and plot.suffix.lower() not in _PICTURES:
        yield f"--plot needs a name that ends in .png, .pdf or .svg, but got {plot}."


def _on_numbers(options: Namespace) -> Iterator[str]:
    for name in _POSITIVE:
        value = getattr(options, name, None)
        if value is not None and not 0 < value < math.inf:
            yield f"--{name.replace('_', '-')} must be positive and finite, but got {value:g}."
    if not 0 < getattr(options, "confidence", 0.5) < 1:
        yield f"--confidence must be between 0 and 1, such as 0.95, but got {options.confidence:g}."


def _on_experiment(options: Namespace) -> Iterator[str]:
    if options.exact and (options.order or options.step is not None):
        yield "--exact has no Trotter formula, so it takes no --order or --step."
    if any("=" not in pair for pair in options.device_arg):
        yield "Each --device-arg must be KEY=VALUE."
    if options.reference and len(options.state or ()) > 1:
        yield "--reference is for one state."


def _on_files(inputs: list[Path], outputs: list[Path | None]) -> Iterator[str]:
    """An output is refused now if it could not be written after the shots were spent."""
    for path in inputs:
        if os.path.isdir(path):
            yield f"{path} is a folder, and a file is needed."
        elif not os.path.exists(path):
            yield f"{path}: No such file or directory.{_similar_file(path)}"
    seen = {os.path.realpath(path) for path in inputs}
    for path in filter(None, outputs):
        if os.path.realpath(path) in seen:
            yield f"{path} is named twice, and would be overwritten."
        writable = os.path.isdir(path.parent) and os.access(path.parent, os.W_OK)
        if os.path.isdir(path) or not writable:
            yield f"Cannot write {path}: it is a folder, or its folder is not writable."
        seen.add(os.path.realpath(path))


def _similar_file(path: Path) -> str:
    try:
        names = os.listdir(path.parent)
    except OSError:
        return ""
    close = get_close_matches(path.name, names, n=1, cutoff=0.75)
    return f" Did you mean {path.parent / close[0]}?" if close else ""
