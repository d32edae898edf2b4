"""A device, with its limits and the way to send it tapes.

The vendors' limits are those in docs/devices.md, which gives their sources.
"""

import re
import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import DefaultMixed, DefaultQubit, Device
from pennylane.exceptions import DeviceError
from pennylane.tape import QuantumScript
from pennylane.typing import ResultBatch
from pennylane_lightning.lightning_qubit import LightningQubit

from .._checks import Array, Labels
from ..circuits.propagator import Pieces, describe, pairs_in
from ..device.qubit import QMEGSQubit
from ..errors import LimitError
from ..execution.experiment import Placement, digest
from ..execution.service import without_keys
from ..simulation.memory import PAST_THE_VECTOR, require

_SIMULATORS = ("qmegs.", "default.", "lightning.", "reference.", "braket.local.")
# default.qubit and default.mixed apply a rotation through its dense matrix.
_WIDEST_DENSE_ROTATION = 5
# How PennyLane's checks say that a device takes no shots. No attribute of a device tells that.
_NO_SHOTS = re.compile(r"finite.shots|only.*analytic|analytic.*only", re.IGNORECASE)


class Backend:
    """Runs tapes on one device. Each vendor's subclass sets its limits and how it submits.

    Attributes:
        created: Whether the device was given by name.
        labels: The user's labels of the register, and then the ancilla's.
        wires: The labels that the device is sent. A device created here has plain integers, which
            spares PennyLane a relabelling of every gate.
        sweeps: Whether the device takes a whole evolution as one operation.
        direct: Whether validated gates can go straight to ``device.execute``.
        simulator: Whether it runs on this machine, for free.
        ideal: Whether its gates are known to be free of noise.
        analytic: Whether it gives exact means as it stands.
        exact_on_request: Whether `_submit` can turn to a form of it that does.
        batch_circuits: The most circuits in a batch. An unknown device may be paid for, and gets
            one at a time, since an error would lose the results of the earlier ones.
        batch_gates: The most gates in a batch.
        batch_shots: The most shots in a batch.
        machine: Which of the vendor's machines it is.
        counted: What its two-qubit gates are, for a bill, if it is a vendor's.
        recounts: Whether they are not one for each of ours, and so need `two_qubit_gates`.
    """

    min_shots: float = 1
    batch_circuits: float
    max_shots = np.inf
    batch_shots = np.inf
    # PennyLane's transforms copy every gate, and this many take about 100 MiB.
    batch_gates: float = 200_000
    analytic = True
    exact_on_request = False
    machine = ""
    counted = ""
    recounts = False
    # The attributes in which PennyLane's simulators and the plugins keep what changes their data.
    _SETTINGS: tuple[str, ...] = (
        "readout_err",
        "noise_model",
        "_noise_model",
        "_verbatim",
        "_max_bond_dim",
        "_cutoff",
        "_mcmc",
    )

    def __init__(self, device: Device, name: str, labels: Labels, created: bool) -> None:
        self.device = device
        self.name = name
        self.labels = labels
        self.created = created
        self.wires: Labels = tuple(range(len(labels))) if created else labels
        # A subclass may carry a user's transforms, so these three tests are on the exact type.
        self.sweeps = type(device) is QMEGSQubit
        self.direct = type(device) in (DefaultQubit, LightningQubit, QMEGSQubit)
        self.untouched_simulator = self.direct or type(device) is DefaultMixed
        self._configure(device)
        self.ideal = self.untouched_simulator or (created and self.simulator)

    def _configure(self, device: Device) -> None:
        self.simulator = self.name.startswith(_SIMULATORS)
        self.batch_circuits = 100 if self.simulator else 1

    def _submit(self, device: Device, tapes: Sequence[QuantumScript], seed: int) -> ResultBatch:
        return qml.execute(tapes, device, diff_method=None, cache=False)

    def _submit_or_draw(self, tapes: Sequence[QuantumScript], seed: int) -> ResultBatch:
        """The tapes' means. If the device gives only exact ones, their shots are drawn here."""
        try:
            return self._submit(self.device, tapes, seed)
        except (NotImplementedError, DeviceError) as error:
            refused = isinstance(error, NotImplementedError) or _NO_SHOTS.search(str(error))
            if not (refused and tapes[0].shots and self.analytic):
                raise
        exact = self._submit(self.device, [tape.copy(shots=None) for tape in tapes], seed)
        shots = np.array([tape.shots.total_shots for tape in tapes])
        chances = np.clip((1 + np.array(exact, float)) / 2, 0, 1)
        return 2 * np.random.default_rng(seed).binomial(shots, chances) / shots - 1

    @property
    def asked_for_means(self) -> bool:
        """Whether it is run for exact means, from which the shots are then drawn here."""
        return self.created and self.simulator and self.analytic

    @property
    def circuit_shots(self) -> float:
        """The most shots in one circuit, which must also fit in a batch."""
        return min(self.max_shots, self.batch_shots)

    @property
    def mixes_shots(self) -> bool:
        """Whether a batch's circuits may differ in shots. Some plugins give all the first one's."""
        return self.direct

    def gate_limits(self) -> tuple[float, float]:
        """The most gates, and the most gates times shots, in a circuit."""
        return np.inf, np.inf

    def two_qubit_gates(self, pieces: Pieces) -> int:
        """The two-qubit gates that the machine runs for some of ours."""
        return pairs_in(pieces)

    def marked(self, pieces: Pieces) -> Pieces:
        """The pieces, with any marks between them that the backend needs."""
        return pieces

    def placement(self, sample: Callable[[], Pieces]) -> Placement | None:
        """Where the wires lie, if that is for us to say. It is chosen once, for a sample."""
        return None

    def place(self, placement: Placement) -> None:
        """Take an earlier `placement` as its own."""

    def unplaced(self) -> "Backend":
        """The same backend, free to choose another placement."""
        return self

    def check_bytes(self, pieces: Pieces) -> None:
        """Refuse a circuit whose text is too long for the vendor."""

    @property
    def layers(self) -> list[Device]:
        """The device with each of the user's transforms, outermost first, and then without any."""
        devices = [self.device]
        while "_original_device" in vars(devices[-1]):
            devices.append(devices[-1]._original_device)
        return devices

    def transformed(self, tape: QuantumScript) -> tuple[Sequence[QuantumScript], Callable]:
        """The tapes that the device would run, and how to join their means into a list of one."""
        *layers, plain = self.layers
        # The plugins make one tape of one, and their own last step expects their own results.
        tapes, _ = plain.preprocess()[0]([tape])
        pipeline = qml.CompilePipeline()
        for layer in reversed(layers):
            pipeline = layer.transform(pipeline, *layer.targs, **layer.tkwargs)
        return pipeline(tapes)

    def identity(self) -> list[str]:
        """The device and the transforms on it, without its credentials."""
        transforms = [repr((d.transform, d.targs, d.tkwargs)) for d in self.layers[:-1]]
        return [self.name, self.machine, *transforms]

    def settings(self) -> dict[str, object]:
        """The options that change the data."""
        return {name: getattr(self.device, name, None) or None for name in self._SETTINGS}

    def fingerprint(self, probe: Callable[[], QuantumScript]) -> list[object]:
        """`settings`, and what the user's transforms do to a tape, as nested lists.

        A transform's repr does not show the numbers inside its functions, such as a noise rate.
        """
        found = _canonical(self.settings())
        if len(self.layers) > 1:
            tape = probe()
            effects = [
                [describe(op) for made in self.transformed(tape)[0] for op in made.operations]
                for _ in range(3)
            ]
            # A random transform has no one effect.
            if len(set(map(digest, effects))) == 1:
                found.append(effects[0])
        return found

    def takes_rotations(self, widest: int) -> bool:
        """Whether Pauli rotations on this many qubits need no decomposing."""
        if type(self.device) in (LightningQubit, QMEGSQubit):
            return True
        return self.untouched_simulator and widest <= _WIDEST_DENSE_ROTATION

    def check_shots(self, shots: Array) -> None:
        fewest = shots.min()
        most = shots.max()
        if most == 0:
            if not (self.analytic or self.exact_on_request):
                raise ValueError(
                    f"{self.name} has no analytic mode, so it cannot give exact means."
                )
        elif fewest < self.min_shots:
            raise ValueError(
                f"{self.name} needs at least {self.min_shots:,} shots a circuit, but got "
                f"{fewest:,}. Take fewer samples with more shots each."
            )
        elif most > (limit := self.circuit_shots):
            raise LimitError(
                f"A circuit would have {most:,} shots, once equal ones are merged, and the limit "
                f"of {self.name} is {limit:,}. Take fewer shots or samples."
            )

    def check_memory(self) -> None:
        """Refuse a state that a simulator of the whole register could not hold."""
        if isinstance(self.device, DefaultQubit | LightningQubit | DefaultMixed):
            n_wires = len(self.device.wires or self.wires)
            job = f"Simulating {n_wires} wires on {self.name}"
            if isinstance(self.device, DefaultMixed):
                require(32 * 4**n_wires, job)
            else:
                require(32 * 2**n_wires, job, PAST_THE_VECTOR)

    def execute(self, tapes: Sequence[QuantumScript], seed: int) -> Array:
        """The mean of each tape."""
        if self.direct and self.created and not self.sweeps:
            tapes, n_wires = _narrowed(tapes, len(self.wires))
            if n_wires < len(self.wires):
                return np.array(type(self.device)(wires=n_wires).execute(tuple(tapes)), float)
        if self.direct:
            return np.array(self.device.execute(tuple(tapes)), float)
        try:
            return np.array(self._submit_or_draw(tapes, seed), float)
        except Exception as error:
            # A service's reply can quote the key that it was sent.
            told = "".join(traceback.format_exception(error))
            keys = [getattr(self.device, "api_key", None)]
            if without_keys(told, keys) == told:
                raise
            message = without_keys(f"{type(error).__name__}: {error}", keys)
        raise RuntimeError(message)


def _narrowed(tapes: Sequence[QuantumScript], n_wires: int) -> tuple[Sequence[QuantumScript], int]:
    """The tapes without their idle wires, each of which doubles a simulator's work, and the wires
    that are left. Steps share their gates, so each is relabelled once."""
    distinct = {id(op): op for tape in tapes for op in tape.operations}
    used = sorted({wire for op in distinct.values() for wire in op.wires.labels})
    if len(used) == n_wires:
        return tapes, n_wires
    places = {wire: k for k, wire in enumerate(used)}
    moved = {key: op.map_wires(places) for key, op in distinct.items()}
    return [
        tape.copy(
            operations=[moved[id(op)] for op in tape.operations],
            measurements=[reading.map_wires(places) for reading in tape.measurements],
        )
        for tape in tapes
    ], len(used)


def _canonical(value: Any) -> Any:
    """Settings as nested lists, without those that are unset or differ between equal objects."""
    for method in ("to_dict", "serialize"):
        if hasattr(value, method):
            value = getattr(value, method)()
    if isinstance(value, Mapping):
        # Aer gives each of its errors a random id.
        pairs = [[str(k), _canonical(v)] for k, v in value.items() if k != "id"]
        return sorted((p for p in pairs if not _unset(p[1])), key=lambda pair: pair[0])
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    return [*map(_canonical, value)] if isinstance(value, list | tuple) else value


def _unset(value: object) -> bool:
    return value is None or (isinstance(value, list) and not value)
