"""A Hadamard test as one differentiable QNode, on the user's wire labels."""

import numpy as np
import pennylane as qml
from pennylane.typing import TensorLike

from .. import _checks
from ..circuits.propagator import VENDOR_GATES, ControlledEvolution
from ..device.qubit import QMEGSQubit
from ..operators.tracing import is_traced, plain
from ..vendors import create_device
from ..vendors.tensor import Tensor
from .on_device import DeviceExperiment


def build_qnode(
    experiment: DeviceExperiment, time: TensorLike, phase: TensorLike, fixed_constant: bool = False
) -> qml.QNode:
    """The QNode of Re(exp(-i·phase)·Z(time)).

    Args:
        fixed_constant: Whether to leave out the derivative in H's constant, for the caller to add.
    """
    problem = experiment.problem
    backend = experiment.backend
    propagator = experiment.tapes.propagator
    device = backend.device
    wires = backend.labels
    if wires != backend.wires:
        device = create_device(backend.name, wires)
    dense = not propagator.for_vendors
    varies = problem.is_traced or is_traced(time)
    if (dense or experiment.integer_times) and backend.direct and varies:
        # Lightning's adjoint method cannot differentiate a matrix.
        device = qml.device("default.qubit", wires=wires)

    def hadamard_test(time: TensorLike = time, phase: TensorLike = phase) -> TensorLike:
        at = _checks.real("time", plain(time))
        if experiment.integer_times:
            _checks.whole_times(np.array([at]))
        sign = 1.0 if experiment.tapes.evolved(at) == at else -1.0
        with qml.QueuingManager.stop_recording():
            constant, traced = problem.traced()
            ops = [*problem.state, qml.Hadamard(wires[-1])]
            if dense and isinstance(device, QMEGSQubit) and not is_traced(time):
                ops.append(ControlledEvolution(propagator, sign * at, wires))
            elif at or is_traced(time):
                ops += propagator.templates(sign * time, wires, traced)
        for op in ops:
            qml.apply(op)
        constant = constant if is_traced(constant) and not fixed_constant else propagator.constant
        qml.RZ(-sign * (phase + constant * time), wires[-1])
        qml.Hadamard(wires[-1])
        return qml.expval(qml.Z(wires[-1]))

    qnode = qml.QNode(hadamard_test, device)
    if isinstance(backend, Tensor) and not dense:
        # The device's own way with a Pauli rotation can fail, or fill the memory.
        return qml.transforms.decompose(qnode, gate_set={*VENDOR_GATES, "GlobalPhase"})
    return qnode
