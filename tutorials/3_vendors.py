r"""
One script on several vendors
=============================

Only ``device=`` changes between vendors. This page uses Braket's and Qiskit's local simulators,
from the extras ``braket`` and ``qiskit``. For IonQ, the device would be ``"ionq.qpu"``.

Vendors charge for each circuit, so we take few times with many shots. The standard error of a
peak of weight :math:`p` depends on their product,

.. math:: \sigma_E \approx \frac{1}{p\,t_\mathrm{rms}\sqrt{N \cdot \mathrm{shots}}}.

The bill first
--------------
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
# This device loses its connection in its third batch. The checkpoint holds the first two, so the
# same call carries on from there. On IonQ, Braket and IBM it also holds the jobs still in the
# queue, which the same call collects, ``qmegs status`` lists and ``qmegs cancel`` cancels.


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
