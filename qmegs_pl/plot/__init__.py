"""Pictures of a fit or a sweep. Each function takes axes, or makes them, and returns them."""

from ._convergence import convergence
from ._signal import signal
from ._spectrum import spectrum
from ._sweep import sweep

__all__ = ["convergence", "signal", "spectrum", "sweep"]
