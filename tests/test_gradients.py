import pickle

import numpy as np
import pennylane as qml
import pytest
from oracles import dense, h2, ising, mixed
from scipy.optimize import minimize_scalar

import qmegs_pl as qm

pytestmark = pytest.mark.filterwarnings("ignore:PennyLane is (currently )?not")

OPS = [qml.Z(0) @ qml.Z(1), qml.X(0), qml.X(1), qml.Y(0) @ qml.Z(1), qml.I(0)]
COEFFICIENTS = np.array([1.1, 0.6, -0.35, 0.0, -3.0])
ENERGIES, VECTORS = np.linalg.eigh(dense(qml.dot(COEFFICIENTS, OPS)))
STATE = VECTORS @ np.sqrt([0.55, 0.04, 0.4, 0.01])
HELLMANN_FEYNMAN = np.array(
    [np.diag(VECTORS.conj().T @ dense(op, 2) @ VECTORS).real for op in OPS]
).T


@pytest.fixture(params=["autograd", "jax", "torch"])
def jacobian(request):
    if request.param == "autograd":
        return lambda f, x: np.asarray(qml.jacobian(f)(qml.numpy.array(x)))
    if request.param == "jax":
        import jax

        jax.config.update("jax_enable_x64", True)
        return lambda f, x: np.asarray(jax.jacobian(f)(jax.numpy.array(x)))
    torch = pytest.importorskip("torch")
    return lambda f, x: torch.autograd.functional.jacobian(f, torch.tensor(x)).numpy()


def differences(f, x, h=1e-6):
    return np.transpose([(f(x + h * e) - f(x - h * e)) / (2 * h) for e in np.eye(len(x))])


def source_at(c, state=STATE, **options):
    return qm.HadamardTest(qml.dot(c, OPS), state, **options)


def fit(**settings):
    settings = {"depth": 15, "n_samples": 40, "shots": None, "random_state": 0, **settings}
    return qm.QMEGS(2, **settings).fit(source_at(COEFFICIENTS))


def test_energies_have_the_hellmann_feynman_gradient(jacobian):
    fitted = fit()
    found = jacobian(lambda c: fitted.transform(source_at(c)), COEFFICIENTS)
    np.testing.assert_allclose(found, HELLMANN_FEYNMAN[[0, 2]], atol=1e-3)


@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit"])
@pytest.mark.filterwarnings("ignore:The peak at .* is wider")
def test_the_other_simulators_give_it_too(device):
    fitted, options = (
        fit(depth=6, n_samples=16),
        {"device": device, "evolution": qm.Trotter(4, 0.2)},
    )
    found = qml.grad(lambda c: fitted.transform(source_at(c, **options))[0])(
        qml.numpy.array(COEFFICIENTS)
    )
    np.testing.assert_allclose(found, HELLMANN_FEYNMAN[0], atol=1e-3)


def signal_of(x, ops, evolution, real, how="expectation", **options):
    """x holds the coefficients, two angles of the state and two times."""

    def state():
        qml.RY(x[-4], 0)
        qml.CNOT([0, 1])
        (qml.RY if real else qml.RX)(x[-3], 2)

    source = qm.HadamardTest(qml.dot(x[:-4], ops), state, evolution=evolution, **options)
    if how == "qnode":
        return qml.math.stack([source.qnode(x[-2], 0.3)(), source.qnode(x[-1], 1.0)()])
    values = source.expectation(x[-2:])
    return qml.math.concatenate([qml.math.real(values), qml.math.imag(values)])


PROBLEMS = {"complex": mixed(-2.0), "real": ising(3, 0.7), "sector": h2()}
EVOLUTIONS = [qm.Trotter(1, 0.3), qm.Trotter(2, 0.3), qm.Trotter(4, 0.3), qm.Exact()]


@pytest.mark.parametrize("cost", [np.inf, -1e9], ids=["sweep", "diagonalise"])
@pytest.mark.parametrize("evolution", EVOLUTIONS, ids=str)
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_adjoint_sweep_matches_finite_differences(monkeypatch, name, evolution, cost):
    for module in ("trotter", "exact"):
        monkeypatch.setattr(f"qmegs_pl.simulation.{module}.dense_seconds", lambda size: cost)
    coefficients, ops = PROBLEMS[name].terms()
    x = np.r_[np.real(coefficients), 0.7, 0.0 if name == "sector" else -0.4, -2.05, 3.1]

    def signal(x):
        return signal_of(x, ops, evolution, name != "complex")

    np.testing.assert_allclose(
        qml.jacobian(signal)(qml.numpy.array(x)), differences(signal, x), atol=1e-6
    )


@pytest.mark.parametrize(
    ("how", "device", "evolution"),
    [
        ("expectation", "qmegs.qubit", EVOLUTIONS[1]),
        ("qnode", "qmegs.qubit", EVOLUTIONS[1]),
        ("qnode", "default.qubit", EVOLUTIONS[0]),
        ("qnode", "lightning.qubit", EVOLUTIONS[1]),
        ("qnode", "qmegs.qubit", qm.Exact()),
    ],
)
def test_signals_and_qnodes_are_differentiable_in_each_framework(jacobian, how, device, evolution):
    x = np.array([1.1, 0.6, -0.35, 0.2, -3.0, 0.7, -0.4, -0.25, 1.3])

    def signal(x):
        return signal_of(x, OPS, evolution, False, how, device=device)

    np.testing.assert_allclose(jacobian(signal, x), differences(signal, x), atol=1e-6)


def test_a_noisy_device_and_a_black_box_are_differentiated_through_their_qnodes():
    device = qml.noise.insert(qml.device("default.mixed"), qml.BitFlip, 0.1, position="end")

    def signals(x):
        options = {"device": device, "evolution": qm.Trotter(2, 0.3)}
        noisy = qm.HadamardTest(
            qml.dot([x[0], 0.9, x[1]], [qml.X(0), qml.Z(0), qml.I(0)]), "0", **options
        )
        box = qm.HadamardTest.from_unitary(qml.RX(x[0], 0), qml.RY(x[1], 0))
        return qml.math.imag(qml.math.stack([noisy.expectation(0.8), box.expectation(3)]))

    x = np.array([0.5, 0.9])
    np.testing.assert_allclose(
        qml.jacobian(signals)(qml.numpy.array(x)), differences(signals, x), atol=1e-6
    )


def test_weights_are_differentiable_in_the_state(jacobian):
    fitted = fit()

    def weights(x):
        def state():
            qml.StatePrep(STATE, [0, 1])
            qml.RY(x[0], 1)

        return fitted.transform(source_at(COEFFICIENTS, state), return_weights=True)[1]

    def exact(x):
        return np.abs(VECTORS.conj().T @ dense(qml.RY(x[0], 1)) @ STATE)[[0, 2]] ** 2

    np.testing.assert_allclose(
        jacobian(weights, np.array([0.1])), differences(exact, np.array([0.1])), atol=1e-3
    )


@pytest.mark.parametrize(
    ("order", "device"), [(2, "lightning.qubit"), (1, "qmegs.qubit"), (2, None)]
)
@pytest.mark.filterwarnings("ignore:The bound on Trotter")
def test_shot_based_gradients_are_unbiased_and_cost_what_was_said(order, device):
    class Vendor(type(qml.device("lightning.qubit"))):
        """Gets the circuits that hardware would."""

    device, evolution = device or Vendor(wires=2, seed=0), qm.Trotter(order, 0.5)

    def source(x):
        hamiltonian = qml.dot(x[:2], [qml.Z(0), qml.X(0)])
        return qm.HadamardTest(hamiltonian, qml.RY(x[2], 0), device=device, evolution=evolution)

    def objective(x):
        energies, weights = fitted.transform(source(x), return_weights=True)
        return energies[0] + weights[0]

    x = qml.numpy.array([0.8, 0.5, 2.6])
    fitted = qm.QMEGS(1, depth=4, n_samples=50, shots=200, random_state=0).fit(source(x))
    draws = np.array([qml.grad(objective)(x) for _ in range(12)])
    if not isinstance(device, str):
        with qml.Tracker(device) as tracker:
            qml.grad(objective)(x)
        cost = fitted.gradient_cost(source(x))
        assert tracker.totals["executions"] - 100 == cost.n_circuits == 300
        device = "qmegs.qubit"
    fitted.set_params(shots=None)
    errors = draws.std(axis=0, ddof=1) / np.sqrt(12)
    assert (np.abs(draws.mean(axis=0) - qml.grad(objective)(x)) < 4 * errors).all()
    assert errors.max() < 0.1


@pytest.mark.parametrize("rotations", [True, False])
@pytest.mark.parametrize("order", [1, 2, 4])
def test_the_sampled_shift_averages_to_the_derivative(order, rotations):
    def source(c):
        ops = [qml.Z(0) @ qml.Z(1), qml.X(0), qml.X(1)]
        return qm.HadamardTest(qml.Hamiltonian(c, ops), "01", evolution=qm.Trotter(order, 0.4))

    c, n, total = np.array([0.9, 0.5, -0.7]), 200, 0.0
    tapes, device = source(c)._labelled, qml.device("lightning.qubit")
    for draw in (np.arange(n) + 0.5) / n:
        for pieces, factor in tapes.propagator.shifted(1.9, tapes.wires, 1, draw, rotations):
            total += (
                factor / n * device.execute(tapes.assemble(tapes.preparation, pieces, 1.9, 0, 0))
            )
    assert total == pytest.approx(
        differences(lambda c: source(c).expectation(1.9).real, c)[1], abs=0.02
    )


@pytest.mark.parametrize(("split", "cause"), [(0.0, "degenerate"), (0.004, "unresolved")])
@pytest.mark.filterwarnings("ignore:The peak at .* is wider")
@pytest.mark.filterwarnings("ignore:The peak last seen")
def test_a_degenerate_or_unresolved_peak_warns(split, cause):
    def source(c):
        return qm.HadamardTest(
            1.0 * qml.Z(0) + qml.Z(1) * c, [0.8, 0.6, 0, 0], evolution=qm.Exact()
        )

    shots = 300_000 if split else None
    with pytest.warns(qm.QMEGSWarning, match=f"{cause}.*gradient"):
        fitted = qm.QMEGS(1, depth=30, n_samples=60, shots=shots, random_state=0).fit(source(split))
        qml.grad(lambda c: fitted.transform(source(c))[0])(qml.numpy.array(split))


def test_pennylanes_two_ways_of_losing_a_coefficient_are_caught():
    def value(build):
        return lambda c: qml.math.real(qm.HadamardTest(build(c), "00").expectation(1.0))

    ones = qml.numpy.array([1.0, 0.5])
    with pytest.warns(qm.QMEGSWarning, match="qml.dot drops"):
        qml.grad(value(lambda c: qml.dot(c, OPS[:2])))(ones)
    with pytest.raises(ValueError, match=r"op \* c"):
        qml.grad(value(lambda c: c[0] * OPS[0] + c[1] * OPS[1]))(ones)
    safe = value(lambda c: qml.Hamiltonian(c, OPS[:2]))
    np.testing.assert_allclose(qml.grad(safe)(ones), differences(safe, ones), atol=1e-6)


def test_jax_in_single_precision():
    import jax

    fitted = fit()
    with jax.enable_x64(False):
        found = jax.grad(lambda c: fitted.transform(source_at(c))[0])(jax.numpy.array(COEFFICIENTS))
    np.testing.assert_allclose(found, HELLMANN_FEYNMAN[0], atol=1e-3)


def test_second_derivatives_and_jit_are_refused():
    import jax

    def value(t):
        return qml.math.real(source_at(COEFFICIENTS).expectation(t))

    with pytest.raises(NotImplementedError, match="first derivatives"):
        qml.grad(qml.grad(value))(qml.numpy.array(1.0))
    with pytest.raises(ValueError, match="JVP"):
        jax.grad(jax.grad(value))(1.0)
    with pytest.raises(ValueError, match="jit"):
        jax.jit(value)(1.0)


@pytest.mark.filterwarnings("error::qmegs_pl.QMEGSWarning")
def test_gradient_descent_finds_the_bond_length_of_h2():
    def hamiltonian(length):
        geometry = qml.math.stack([0.0 * length] * 5 + [length / 0.529177211]).reshape(2, 3)
        molecule = qml.qchem.Molecule(["H", "H"], qml.numpy.array(qml.math.unwrap([geometry])[0]))
        return qml.qchem.diff_hamiltonian(molecule)(geometry)

    fitted = qm.QMEGS(1, depth=20, n_samples=30, shots=None, random_state=0)
    fitted.fit(qm.HadamardTest(h2(0.9), "1100"))
    gradient = qml.grad(lambda r: fitted.transform(qm.HadamardTest(hamiltonian(r), "1100"))[0])
    length = qml.numpy.array(0.9)
    for _ in range(6):
        length = length - 0.6 * gradient(length)
    best = minimize_scalar(
        lambda r: np.linalg.eigvalsh(dense(h2(r)))[0], bounds=(0.7, 0.8), options={"xatol": 1e-4}
    )
    assert length == pytest.approx(best.x, abs=0.005)


def test_gradient_descent_tunes_a_gap():
    def source(g):
        return qm.HadamardTest(qml.Hamiltonian([1.0, g, g], OPS[:3]), [0, 0.5**0.5, 0.5**0.5, 0])

    def loss(g):
        low, high = fitted.transform(source(g))
        return (high - low - 4) ** 2

    g = qml.numpy.array(0.6)
    fitted = qm.QMEGS(2, depth=15, n_samples=30, shots=None, random_state=0).fit(source(g))
    for _ in range(8):
        g = g - 0.04 * qml.grad(loss)(g)
    assert 2 * np.sqrt(1 + 4 * g**2) == pytest.approx(4, abs=1e-3)


def test_a_sweep_follows_peaks_through_a_crossing_and_reports_a_loss():
    offsets = np.linspace(-0.4, 0.4, 9)
    sources = [qm.Spectrum([d, -d], [0.5, 0.45]) for d in offsets]
    fitted = qm.QMEGS(2, depth=200, shots=20, random_state=0).fit(sources[0])
    with pytest.warns(qm.QMEGSWarning, match="item 4.*crossing"):
        np.testing.assert_allclose(fitted.transform(sources), np.c_[offsets, -offsets], atol=1e-3)
    with pytest.warns(qm.QMEGSWarning, match="lost"):
        found = fitted.transform(qm.Spectrum([0.41], [0.45]))
    assert np.isnan(found[0]) and found[1] == pytest.approx(0.41, abs=1e-3)


class TestThroughFit:
    @staticmethod
    def estimator():
        return qm.QMEGS(1, depth=30, shots=None, random_state=0)

    @staticmethod
    def source(c):
        return qm.HadamardTest(qml.Hamiltonian([c[0], 0.5], [qml.Z(0), qml.X(0)]), "1")

    def test_fit_transform_refuses(self, jacobian):
        with pytest.raises(NotImplementedError, match="call transform"):
            jacobian(lambda c: self.estimator().fit_transform(self.source(c)), [1.0])

    @pytest.mark.parametrize("jacobian", ["autograd", "jax"], indirect=True)
    @pytest.mark.parametrize("name", ["eigenvalues_", "weights_"])
    def test_the_fitted_arrays_refuse_even_for_a_states_parameter(self, jacobian, name):
        def fitted(angle):
            source = qm.HadamardTest(qml.Z(0), qml.RY(angle[0], 0))
            return angle + getattr(self.estimator().fit(source), name)

        with pytest.raises(NotImplementedError, match="call transform"):
            jacobian(fitted, [2.5])

    def test_it_refuses_though_qml_dot_has_dropped_the_only_coefficient(self):
        estimator = self.estimator()

        def fitted(c):
            hamiltonian = qml.dot([c, 0.5], [qml.Z(0), qml.X(0)])
            return estimator.fit_transform(qm.HadamardTest(hamiltonian, "1"))[0]

        with pytest.raises(NotImplementedError, match="call transform"):
            qml.grad(fitted)(qml.numpy.array(1.0))
        assert type(estimator.eigenvalues_) is np.ndarray
        assert fitted(1.0) == pytest.approx(-np.sqrt(1.25), abs=1e-3)

    def test_a_fit_inside_the_function_serves_transform_and_is_plain_afterwards(self, jacobian):
        estimator = self.estimator()
        slope = jacobian(lambda c: estimator.fit(self.source(c)).transform(self.source(c)), [1.0])
        np.testing.assert_allclose(slope, [[-1 / np.sqrt(1.25)]], atol=1e-3)
        for each in (estimator, pickle.loads(pickle.dumps(estimator))):
            assert type(each.eigenvalues_) is np.ndarray
