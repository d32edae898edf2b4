"""Lets PennyLane's drawers see a tape that a method returns."""

import traceback

import pennylane as qml
from pennylane.tape import QuantumScript


def drawable(tape: QuantumScript) -> QuantumScript:
    """The tape, which is also queued if `qml.draw` or `qml.draw_mpl` is recording a function.

    Nothing else is given its gates, since a caller that applies them would then run them twice.
    """
    if qml.QueuingManager.recording() and _is_being_drawn():
        for each in tape:
            qml.apply(each)
    return tape


def _is_being_drawn() -> bool:
    callers = {frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None)}
    return qml.draw.__module__ in callers and qml.QNode.__module__ not in callers
