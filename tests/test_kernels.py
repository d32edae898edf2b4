"""The compiled kernels, against whole matrices of the same terms."""

from functools import cache

import numba
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import chain, ising, pauli_matrix

import qmegs_pl as qm
from qmegs_pl.operators.formula import Formula
from qmegs_pl.operators.hamiltonian import Hamiltonian
from qmegs_pl.operators.paulis import PauliSum
from qmegs_pl.simulation import exact, loops, threads
from qmegs_pl.simulation.kernels import Kernels
from qmegs_pl.simulation.powers import diagonalise
from qmegs_pl.simulation.space import Space, sector, smallest


def paulis_of(hamiltonian):
    read = Hamiltonian(hamiltonian)
    return read.paulis(sorted(read.wires))


def terms_on(paulis, basis):
    return [pauli_matrix(word, paulis.n_qubits)[basis][:, basis] for word in paulis.words]


def check(paulis, space, order=2):
    """A product, a step at each state's own length, and each term's matrix element."""
    kernels, terms = Kernels(paulis, space), terms_on(paulis, space.basis)
    states = np.random.default_rng(0).normal(size=(2, 2 * space.size)).view(complex)
    layers = [
        sum(paulis.coefficients[j] * terms[j] for j in paulis.terms(layer))
        for layer in range(len(paulis.layers))
    ]
    for each in (states, states.real):
        np.testing.assert_allclose(kernels.act(each), (sum(layers) @ each.T).T, atol=1e-11)
    formula, lengths = Formula(paulis, order, 1.0), np.array([0.3, -0.11])
    moved = kernels.evolve(states, formula.one_step(lengths))
    for state, length, found in zip(states, lengths, moved, strict=True):
        for layer, duration in formula.one_step(length):
            state = scipy.sparse.linalg.expm_multiply(-1j * duration * layers[layer], state)
        np.testing.assert_allclose(found, state, atol=1e-11)
    every = Kernels(paulis, space, idle=True)
    sums = every.no_sums()
    for layer in range(len(layers)):
        every.correlate(layer, states[:1], states[1:], sums)
    expected = [np.vdot(states[0], term @ states[1]) for term in terms]
    np.testing.assert_allclose(every.contract(sums), expected, atol=1e-9)


@settings(max_examples=25)
@given(st.integers(1, 11), st.integers(0, 999), st.sampled_from([1, 2]))
def test_random_strings_in_their_sector(n, seed, order):
    rng = np.random.default_rng(seed)
    flips = [0, *rng.integers(2**n, size=3).tolist(), 1 << int(rng.integers(n))]
    words = {(flips[rng.integers(5)], int(rng.integers(1, 2**n))) for _ in range(12)}
    paulis = PauliSum(n, tuple(sorted(words)), rng.normal(size=len(words)))
    check(paulis, sector(paulis, rng.integers(2**n, size=1)), order)


@pytest.mark.parametrize(
    ("make", "bits", "size"),
    [
        (lambda: chain(4), "11110000", 20),
        (lambda: chain(5), "1111100000", 52),
        (lambda: qm.models.hubbard(4), "11000011", 36),
        (lambda: ising(11), "0" * 11, 2048),
    ],
)
def test_models_in_their_sectors(make, bits, size):
    paulis = paulis_of(make())
    space = smallest(paulis, np.array([int(bits, 2)]))
    assert space.size == size
    check(paulis, space)


def test_a_number_that_is_shared_between_rows_and_columns():
    hops = [(3 << k, z * 3 << k) for k in range(9) for z in (0, 1)]
    paulis = PauliSum(10, (*hops, (0, 17), (0, 513)), np.repeat(np.linspace(0.2, 1, 10), 2))
    space = sector(paulis, np.array([0b1110000001]))
    assert sorted(space.basis) == [k for k in range(1024) if k.bit_count() == 4]
    check(paulis, space)
    check(paulis, Space.listed(10, np.sort(space.basis)))
    check(paulis, Space.full(10))


def test_a_state_of_several_sectors_keeps_them_all():
    paulis, support = paulis_of(chain(4)), np.array([0b11000000, 0b11110000])
    space = smallest(paulis, support)
    outside = np.setdiff1d(range(256), space.basis)
    assert np.isin(support, space.basis).all() and outside.size
    assert np.abs(paulis.matrix()[space.basis][:, outside]).max() < 1e-14


def test_a_wide_register_with_a_tiny_sector_is_listed():
    paulis = PauliSum(44, (*((0, 1 << q) for q in range(44)), (3, 0)), np.ones(45))
    assert smallest(paulis, np.array([5])).basis.tolist() == [5, 6]


@pytest.mark.parametrize("n_states", [1, 2, 3])
def test_threads_change_no_digit(monkeypatch, n_states):
    paulis, results = paulis_of(chain(6)), []
    space = smallest(paulis, np.array([0b111111000000]))
    states = np.random.default_rng(0).normal(size=(n_states, 2 * space.size)).view(complex)
    for name in ("_PAIRS_A_THREAD", "_PAIRS_A_STAGE", "_FEWEST_AMPLITUDES"):
        monkeypatch.setattr(threads, name, 1)
    for n in (1, 2, 4):
        monkeypatch.setattr(threads, "available", lambda n=n: n)
        kernels, step = Kernels(paulis, space), Formula(paulis, 2, 1.0).one_step(0.3)
        assert (len(kernels.prepare(step)[0].stages) > 1) == (n > 1)
        results.append([kernels.evolve(states, 5 * step), kernels.act(states)])
    np.testing.assert_array_equal(results[1:], [results[0]] * 2)


@pytest.mark.parametrize(("limit", "expected"), [("3", 3), ("64", 8), ("0", 1), ("4,2", 8)])
def test_the_threads_keep_to_the_cores_and_the_users_limit(monkeypatch, limit, expected):
    monkeypatch.setattr("joblib.cpu_count", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    assert threads.available() == expected


def test_the_plain_loop_takes_over_if_the_vectorised_one_does_not_compile(monkeypatch):
    # Real and imaginary couplings, each with and without runs of columns, and a diagonal.
    words = ((1, 0), (2, 2), (16, 0), (32, 32), (256, 256), (513, 6), (0, 257))
    paulis = PauliSum(10, words, np.linspace(0.3, 1, len(words)))
    monkeypatch.setattr(threads, "_FEWEST_AMPLITUDES", 1)
    monkeypatch.setattr(threads, "_MOST_AMPLITUDES", 256)
    kernels = Kernels(paulis, Space.full(10))
    assert len({(odd, run > 1) for _, _, odd, run in kernels._lists[0]}) == 4
    states = np.random.default_rng(0).normal(size=(2, 2048)).view(complex)
    step = Formula(paulis, 2, 1.0).one_step(np.array([0.3, -0.11]))
    assert loops.evolution_loop() is loops.evolve_vectorised
    vectorised = kernels.evolve(states, step)
    assert len(loops.evolve_vectorised.signatures) == 1

    broken = numba.njit(lambda *arguments: arguments.no_such_thing)
    monkeypatch.setattr(loops, "evolve_vectorised", broken)
    monkeypatch.setattr(loops, "evolution_loop", cache(loops.evolution_loop.__wrapped__))
    with pytest.warns(qm.QMEGSWarning, match="a slower one is used"):
        np.testing.assert_allclose(kernels.evolve(states, step), vectorised, atol=1e-14)
    check(paulis, kernels.space)


def test_the_lists_do_not_grow_with_blocks_times_amplitudes():
    paulis = paulis_of(chain(8))
    kernels = Kernels(paulis, smallest(paulis, np.array([0xFF00])))
    held = sum(each.nbytes for each in kernels._lists) + 16 * kernels.table_size
    assert kernels.size == 2468
    assert held < len(paulis.blocks) * kernels.size


def test_lanczos_bounds_are_tight():
    paulis = paulis_of(chain(6))
    kernels = Kernels(paulis, smallest(paulis, np.array([0b111111000000])))
    levels = np.linalg.eigvalsh(paulis.matrix()[kernels.basis][:, kernels.basis])
    low, high = exact.lanczos_bounds(kernels)
    assert low < levels[0] and levels[-1] < high and high - low < 1.05 * np.ptp(levels)


def test_bounds_that_are_too_narrow_are_widened(monkeypatch):
    expected = qm.HadamardTest(ising(6), "010011", evolution=qm.Exact()).expectation([0.1, 9.0])
    monkeypatch.setattr(exact, "dense_seconds", lambda size: np.inf)
    monkeypatch.setattr(exact, "lanczos_bounds", lambda operator: (-3.0, 20.0))
    source = qm.HadamardTest(ising(6), "010011", evolution=qm.Exact())
    np.testing.assert_allclose([source.expectation(t) for t in (0.1, 9.0)], expected, atol=1e-9)


@pytest.mark.parametrize("kind", ["symmetric", "complex", "permutation", "identity"])
def test_a_unitary_is_diagonalised_all_round_the_circle(kind):
    real, imaginary = np.random.default_rng(0).normal(size=(2, 40, 40))
    generator = real + real.T + 1j * (imaginary - imaginary.T) * (kind == "complex")
    unitary = {"permutation": np.roll(np.eye(40), 1, 0) + 0j, "identity": -np.eye(40) + 0j}.get(
        kind, scipy.linalg.expm(1j * generator)
    )
    angles, vectors = diagonalise(unitary)
    np.testing.assert_allclose(
        vectors * np.exp(-1j * angles) @ vectors.conj().T, unitary, atol=1e-10
    )
