r"""
A black-box unitary
===================

Sometimes there is no Hamiltonian, only a circuit :math:`U`. Its whole powers give

.. math:: Z(k) = \langle\psi|U^k|\psi\rangle = \sum_m p_m e^{-iE_m k}.

The eigenphases :math:`E_m` take the place of energies, and lie in :math:`[-\pi, \pi)`. The power
:math:`k` takes the place of time. Our circuit is one period of a kicked Ising chain.
"""

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

import qmegs_pl as qm


def period():
    for site in range(3):
        qml.IsingZZ(1.1, [site, site + 1])
    for site in range(4):
        qml.RX(2.9, site)


source = qm.HadamardTest.from_unitary(period, "0000")
estimator = qm.QMEGS(precision=1e-5, random_state=0).fit(source)
print(estimator.summary())

# %%
# The kick almost flips every spin, so the state returns after two periods. That shows as two
# phases nearly :math:`\pi` apart. We compare them with the eigenvalues of the matrix.

phases = -np.angle(np.linalg.eigvals(qml.matrix(period, wire_order=range(4))()))
for found in estimator.eigenvalues_:
    print(f"{found:+.6f}, exact {phases[np.abs(phases - found).argmin()]:+.6f}")

qm.plot.spectrum(estimator)
plt.show()
