r"""
Degenerate levels and close pairs
=================================

In a weak field, the Ising chain has two lowest levels. They are nearly the sum and the difference
of "all up" and "all down", and tunnelling splits them by very little.
"""

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

import qmegs_pl as qm

SETTINGS = {"depth": 20, "n_samples": 100, "shots": 300, "random_state": 0}
UP, DOWN = "000000", "111111"

# %%
# From one initial state we see one energy. We cannot tell how many eigenvectors share it.

chain = qm.models.ising(6, 0.1)
print(qm.QMEGS(1, **SETTINGS).fit(qm.HadamardTest(chain, UP)).summary())

# %%
# With both states we measure a 2 × 2 matrix,
# :math:`Z_{lr}(t) = \langle\psi_l|e^{-iHt}|\psi_r\rangle`. Each level then has a matrix of
# overlaps. Its rank is the number of eigenvectors that the states reach. Here both of its singular
# values are far above what noise could give, so the level is at least twofold.

source = qm.CrossHadamardTest(chain, [UP, DOWN])
print(qm.QFAMES(1, **SETTINGS).fit(source).summary())

# %%
# The ancilla picks the state. For two bit strings, that takes one CNOT for each bit that differs.

print(source.circuit(0.0, bra=0, ket=1).draw(wire_order=range(7)))

# %%
# Splitting the pair
# ------------------
#
# A stronger field splits the pair by more. To see that, one state would need a ``depth``, or
# longest evolution time, of about 3 / gap. Two states tell the levels apart by their different
# overlaps. They need only enough shots to measure the gap.

fields, rows = [0.3, 0.4, 0.5, 0.55, 0.6], []
_, ax = plt.subplots(figsize=(6, 4), layout="constrained")
for field in fields:
    chain = qm.models.ising(6, field)
    fitted = qm.QFAMES(min_weight=0.2, **SETTINGS).fit(qm.CrossHadamardTest(chain, [UP, DOWN]))
    exact = np.linalg.eigvalsh(qml.matrix(chain))[:2]
    rows.append(exact - exact.mean())
    print(f"field {field}: gap {np.ptp(exact):.4f}, multiplicities {fitted.multiplicities_}")
    for peak in fitted.peaks_:
        half = np.ptp(peak.interval) / 2
        ax.errorbar(
            field, peak.eigenvalue - exact.mean(), half, fmt="o", color=f"C{peak.multiplicity}"
        )
ax.plot(fields, rows, ":", color="0.5")
ax.set(xlabel="field", ylabel="energy, from the pair's middle", title="A depth of 20 throughout")
plt.show()

# %%
# At a field of 0.5 the gap is about 0.007, for which one state would need a depth near 400.
