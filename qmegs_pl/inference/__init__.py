"""From a Signal to peaks. Nothing here imports PennyLane."""
