"""The ways in which exp(-iHt) can be run."""

from __future__ import annotations

from dataclasses import dataclass

from .. import _checks


@dataclass(frozen=True)
class Trotter:
    """A product formula over groups of commuting terms.

    A circuit takes whole steps of one size and then one shorter step, so that every time sees the
    same effective Hamiltonian.

    Attributes:
        order: 1, 2 or 4.
        step: The step size. If None, it is chosen once an experiment, so that the bound on Trotter
            error is well below the statistical error.
    """

    order: int = 2
    step: float | None = None

    def __post_init__(self) -> None:
        _checks.choice("order", _checks.count("order", self.order), (1, 2, 4))
        object.__setattr__(self, "order", int(self.order))
        if self.step is not None:
            object.__setattr__(self, "step", _checks.positive("step", self.step))


@dataclass(frozen=True)
class Exact:
    """exp(-iHt) itself, with no Trotter error. It is for simulators, and refused on hardware."""
