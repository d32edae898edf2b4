"""The command's options. This imports nothing heavy."""

import argparse
import re
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__

_UNITS = (
    "A depth is an evolution time, not a count of gates. Energies are in the Hamiltonian's units, "
    "and times in their inverse."
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working as soon as a later option shared it.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Refuse an unknown flag in the subcommand, which knows the flags that were meant."""
        options, unknown = super().parse_known_args(args, namespace)
        if unknown:
            flags = re.findall(r"--[\w-]+", self.format_usage())
            close = get_close_matches(unknown[0].partition("=")[0], flags, n=1, cutoff=0.7)
            meant = f" (did you mean {close[0]}?)" if close else ""
            self.error(f"unrecognized arguments: {' '.join(unknown)}{meant}")
        return options, unknown

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"qmegs: error: {message}. See '{self.prog} --help'.\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="qmegs",
        description="Finds the energies of a Hamiltonian that an initial state overlaps most. "
        f"{_UNITS}",
        epilog="For example: qmegs run h.txt --state 01 --precision 1e-3",
    )
    top.add_argument("--version", action="version", version=f"qmegs {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, more: str = "") -> argparse.ArgumentParser:
        new = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}. {more}")
        new.add_argument("--json", action="store_true", help="print one JSON object")
        return new

    run = command("run", "run the experiment on a device", _UNITS)
    run.add_argument(
        "hamiltonian", type=Path, help="a text, CSV, JSON, FCIDUMP, HDF5, .npy or .npz file"
    )
    run.add_argument("--key", help="the data set of an HDF5 file that holds several")
    run.add_argument(
        "--state",
        action="append",
        help="bits such as 1100, wire 0 first, or a .npy file. A molecule also takes hf or ci, "
        "and needs none. Repeat it to find degeneracies",
    )
    add = run.add_argument_group("experiment").add_argument
    add("--precision", type=float, help="the ± to reach (default 1e-3, without --depth)")
    add("--depth", type=float, help="the longest evolution time; with --precision, a cap on it")
    add(
        "--n-samples",
        type=int,
        metavar="N",
        help="number of evolution times (default 500, with --depth)",
    )
    add("--shots", type=int, default=1, help="shots for each circuit; 0 has no shot noise")
    add(
        "--schedule",
        choices=["gaussian", "adaptive"],
        default="gaussian",
        help="with --depth: draw all the times at once (default), or choose them from the data",
    )
    add("--order", type=int, choices=[1, 2, 4], help="Trotter order (default: 2, or 4 if cheaper)")
    add("--step", type=float, help="Trotter step (default: chosen from the precision)")
    add("--reference", metavar="BITS", help="a known eigenstate, so that no gate is controlled")
    add("--exact", action="store_true", help="evolve exactly, on a simulator")
    add("--seed", type=int, help="makes a run on a simulator repeatable")
    add = run.add_argument_group("device and cost").add_argument
    add("--device", default="qmegs.qubit", help="a PennyLane device (default qmegs.qubit)")
    add("--device-arg", action="append", default=[], metavar="KEY=VALUE", help="may be repeated")
    add("--dry-run", action="store_true", help="print the bill, and submit nothing")
    add("--max-shots", type=float, metavar="N", help="the most shots in all")
    add("--max-circuits", type=float, metavar="N", help="the most circuits in all")
    add("--max-gates", type=float, metavar="N", help="most two-qubit gates in a circuit")
    add("--checkpoint", type=Path, metavar="FILE", help="keep each batch here, and resume from it")
    add("--save", type=Path, metavar="FILE", help="write the measured data as JSON, .csv or .tsv")
    add("--quiet", action="store_true", help="show no progress bar")

    fit = command("fit", "find the eigenvalues in data measured anywhere")
    fit.add_argument("signal", type=Path, help="a saved signal, a checkpoint, CSV or TSV")
    for each in (run, fit):
        add = each.add_argument_group("fit").add_argument
        add(
            "-k",
            "--n-eigenvalues",
            type=int,
            metavar="K",
            help="how many energies (default: all with --min-weight or more)",
        )
        add(
            "--lowest",
            action="store_true",
            help="report the lowest levels, not those with the most overlap",
        )
        add("--gap", type=float, help="state that no other level is this close to a reported one")
        add("--window", type=float, nargs=2, metavar=("LOW", "HIGH"), help="energies to report")
        add(
            "--min-weight",
            type=float,
            default=0.05,
            metavar="P",
            help="least squared overlap of a level with the state (default 0.05)",
        )
        add(
            "--confidence",
            type=float,
            default=0.95,
            metavar="LEVEL",
            help="of the intervals (default 0.95)",
        )
        add(
            "--decay",
            action="store_true",
            help="allow for hardware noise: a fading signal, readout and phase errors",
        )
        add("--plot", type=Path, metavar="FILE", help="draw the spectrum, as .png, .pdf or .svg")

    add = command("plan", "turn prior knowledge into parameters and a cost", _UNITS).add_argument
    add("--precision", type=float, required=True, help="the error to stay within")
    add("--p-min", type=float, required=True, help="least squared overlap with a wanted level")
    add(
        "--p-tail",
        type=float,
        required=True,
        help="most that those with all other levels add up to",
    )
    add("--failure-probability", type=float, default=0.05, metavar="ETA", help="default 0.05")
    add("--gap", type=float, help="least distance between wanted levels")
    add("--tail-gap", type=float, help="least distance from a wanted level to an unwanted one")
    add(
        "--window",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="bounds on the energies (default: a width of 2 pi)",
    )
    add("--integer-times", action="store_true", help="for whole powers of a unitary")

    for name, purpose in (
        ("status", "show a checkpoint's rounds, jobs and spending"),
        ("cancel", "cancel a checkpoint's open jobs at the vendor"),
    ):
        command(name, purpose).add_argument("checkpoint", type=Path, help="the run's checkpoint")

    demo = command("demo", "find two energies of stretched H2")
    demo.add_argument("--device", default="lightning.qubit", help="default lightning.qubit")
    return top
