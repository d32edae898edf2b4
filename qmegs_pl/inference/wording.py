"""Numbers and flags in words, for a reader who has not read the paper."""

import math
from typing import NamedTuple


class Meaning(NamedTuple):
    """What a flag says of its peak, and what to do about it."""

    finding: str
    remedy: str


#: Gravest first.
FLAGS = {
    "misfit": Meaning(
        "the fit does not explain the data, so the interval cannot be trusted",
        "check the times, the shot counts and the window, or measure at more times",
    ),
    "insignificant": Meaning(
        "it cannot be told from noise, so do not quote it",
        "ask for fewer eigenvalues, or take more shots",
    ),
    "truncated": Meaning(
        "the tensor network's truncation may have made or moved it, so do not quote it",
        "raise max_bond_dim, or evolve for less time",
    ),
    "unpaired": Meaning(
        "its Trotter error is unknown",
        "allow a larger budget, or give a Trotter step of your own",
    ),
    "not_ground": Meaning(
        "it is not the ground energy",
        "start from a state that overlaps the ground state more",
    ),
    "ambiguous": Meaning(
        "another energy fits almost as well",
        "measure the real and imaginary parts at more times",
    ),
    "gap_violated": Meaning(
        "another level is closer than the gap that you stated",
        "state a smaller gap, or none",
    ),
    "unresolved": Meaning(
        "it is the mean of several close levels",
        "evolve for longer, with a greater depth or a finer precision",
    ),
    "crowded": Meaning(
        "nearby levels widen its interval",
        "evolve for longer, with a greater depth or a finer precision",
    ),
    "damped": Meaning(
        "the signal fades with time, as it does on noisy hardware",
        "fit the same data again with decay=True (--decay)",
    ),
    "window_edge": Meaning("it lies at the edge of the energies searched", "widen the window"),
}


def meaning(flag: str) -> Meaning:
    return FLAGS.get(flag) or Meaning(f"it is flagged {flag}", "look the flag up in the manual")


def decimals(value: float, half_width: float) -> int:
    """The decimal places that show two digits of a half-width, within a float's precision."""
    error = max(half_width, 1e-14 * abs(value), 1e-300)
    return max(1 - math.floor(math.log10(error)), 0)


def plus_minus(value: float, half_width: float) -> str:
    """A value and its half-width, rounded so that what is printed holds the whole interval."""
    places = decimals(value, half_width)
    reach = half_width + abs(round(value, places) - value)
    return f"{value:.{places}f} ± {math.ceil(reach * 10**places) / 10**places:.{places}f}"


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 round" or "1,200 shots"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"
