r"""
One script on several vendors
=============================

Only ``device=`` changes between vendors. This page uses Braket's and Qiskit's local simulators,
from the extras ``braket`` and ``qiskit``. For IonQ, the device would be ``"ionq.qpu"``.

Vendors charge for each circuit, so we take few evolution times, with many shots each. The error
from shot noise depends only on the product of the two:

.. math:: \sigma_E \approx \frac{1}{p\,t_\mathrm{rms}\sqrt{N \cdot \mathrm{shots}}}.

Here :math:`N` is the number of times, and :math:`t_\mathrm{rms}` is their root mean square. The
weight :math:`p` is the level's share of the initial state.

The bill first
--------------

A dry run gives the *bill*: the circuits, shots and gates that the run would submit. A run that
would pass its budget is refused before anything is sent.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pennylane as qml

import qmegs_pl as qm

hamiltonian = qml.Z(0) @ qml.Z(1) + 0.6 * qml.X(0) + 0.6 * qml.X(1)
estimator = qm.QMEGS(1, depth=8, n_samples=14, shots=100, random_state=0)


def source_on(device):
    bell = [0, 0.5**0.5, 0.5**0.5, 0]
    return qm.HadamardTest(hamiltonian, bell, device=device, evolution=qm.Trotter(step=0.11))


print(estimator.dry_run(source_on("braket.local.qubit")))
try:
    estimator.fit(source_on("braket.local.qubit"), budget=qm.Budget(n_shots=2000))
except qm.BudgetError as error:
    print(error)

# %%
# The same experiment, three times
# --------------------------------

_, ax = plt.subplots(figsize=(6, 2.5), layout="constrained")
for device in ["lightning.qubit", "braket.local.qubit", "qiskit.aer"]:
    (peak,) = estimator.fit(source_on(device), progress=False).peaks_
    ax.errorbar(peak.eigenvalue, device, xerr=peak.interval[1] - peak.eigenvalue, fmt="o")
ax.axvline(-(2.44**0.5), color="0.5", linestyle=":")
ax.set(xlabel="ground energy")
ax.margins(y=0.3)
plt.show()

# %%
# The first two agree exactly, since one seed draws the same shots from the same probabilities.
#
# A run that fails and resumes
# ----------------------------
#
# This device loses its connection in its third batch of circuits. The checkpoint file holds the
# first two batches, so the same call carries on from there.
#
# On IonQ, Braket and IBM, the checkpoint also records the jobs that are still in the queue. The
# same call collects them. ``qmegs status`` lists them, and ``qmegs cancel`` cancels them.


class Unreliable(qml.devices.DefaultQubit):
    batches = 0

    def execute(self, circuits, execution_config=None):
        self.batches += 1
        if self.batches == 3:
            raise ConnectionError("the link went down")
        return super().execute(circuits, execution_config)


device = Unreliable(seed=0)
with tempfile.TemporaryDirectory() as folder:
    options = {"checkpoint": Path(folder) / "run.checkpoint", "batch_size": 7, "progress": False}
    try:
        estimator.fit(source_on(device), **options)
    except qm.MeasurementError as error:
        print("stopped with", error.signal)
    estimator.fit(source_on(device), **options)
print(f"4 batches took {device.batches} attempts")
print(estimator.summary())
print("bill:", estimator.bill_)
