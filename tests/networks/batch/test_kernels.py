"""Each kernel of the batch engine against plain NumPy or SciPy."""

import numba
import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import solve_triangular

from networks.batch import simd
from networks.batch.factors import factorise
from networks.batch.program import evaluate, needed_for, run, simplify, to_program
from networks.batch.simd import LANES, load, store

INPUTS, VARIABLES = 6, 60


@pytest.fixture(params=range(3))
def equations(request):
    """A sparse triangle with copies, sums, scaled terms and empty rows."""
    rng = np.random.default_rng(request.param)
    matrix = np.zeros((VARIABLES, VARIABLES), dtype=complex)
    for row in range(INPUTS, VARIABLES):
        for source in rng.integers(row, size=rng.integers(4)):
            matrix[row, source] = rng.choice([1, complex(*rng.uniform(-0.7, 0.7, 2))])
    return sparse.csr_array(matrix)


def solved(equations, given):
    known = np.zeros((equations.shape[0], *given.shape[1:]), dtype=complex)
    known[: len(given)] = given
    return solve_triangular(np.eye(len(known)) - equations.toarray(), known, lower=True)


def some_inputs(*shape):
    return np.random.default_rng(9).normal(size=(INPUTS, *shape, 2)) @ [1, 1j]


def test_a_program_solves_its_triangle_in_every_lane(equations):
    given, values = some_inputs(LANES), simd.workspace(VARIABLES, 2)
    values[:INPUTS, 0], values[:INPUTS, 1] = given.real, given.imag
    run(to_program(equations, INPUTS), values, INPUTS, VARIABLES)
    found = values[:, 0] + 1j * values[:, 1]
    np.testing.assert_allclose(found, solved(equations, given), atol=1e-5)


def test_evaluating_solves_the_triangle_in_float64(equations):
    given = some_inputs()
    np.testing.assert_allclose(evaluate(equations, given), solved(equations, given), atol=1e-12)


def test_simplifying_keeps_the_wanted_values_and_adds_no_term(equations):
    wanted, given = np.array([59, 58, 40, 58, 20, 2]), some_inputs()
    shorter, renumbered, _ = simplify(equations, INPUTS, wanted)
    assert shorter.nnz < equations.nnz
    np.testing.assert_allclose(
        solved(shorter, given)[renumbered], solved(equations, given)[wanted], atol=1e-12
    )


def test_what_is_needed_is_what_can_be_reached(equations):
    reached = sparse.csgraph.breadth_first_order(abs(equations), 59, return_predecessors=False)
    assert set(np.flatnonzero(needed_for(equations, np.array([59])))) == set(reached)


def test_the_factors_invert_the_admittance_matrix(read_model, model_name):
    feeder = read_model(model_name)
    factors, base_v = factorise(feeder), feeder.nodes.base_v
    one = np.eye(len(base_v))
    swept = np.linalg.solve(
        one - factors.follow, factors.impedance @ np.linalg.inv(one - factors.gather)
    )
    admittance = np.outer(base_v, base_v) * feeder.elements.admittance_matrix().toarray() / 1000
    expected = np.linalg.inv(admittance)
    found = swept[np.ix_(factors.position, factors.position)]
    np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())


def test_lanes_have_numpys_arithmetic():
    @numba.njit
    def work(given, counts, phasors, out):
        x, y = load(given, 1), load(counts, 0)
        store(out, 0, (x + 2) * y - x / 3)
        store(out, LANES, simd.where(x > y, simd.sqrt(x), simd.power(x, 1.5)))
        store(out, 2 * LANES, simd.copysign(simd.maximum(x, y), simd.minimum(y, 1)))
        real, imag = simd.load_complex(phasors, 0)
        simd.store_complex(phasors, 0, imag, real)
        return simd.largest(x), simd.first_lane(x == simd.largest(x))

    rng = np.random.default_rng(0)
    given = rng.uniform(0, 9, LANES + 1).astype(np.float32)
    x, y = given[1:], rng.integers(-9, 9, LANES, dtype=np.int16)
    phasors, out = (x + 1j * y).astype(np.complex64), simd.workspace(3)
    assert work(given, y, phasors, out) == (x.max(), x.argmax())
    expected = [(x + 2) * y - x / 3, np.where(x > y, x**0.5, x**1.5), np.copysign(np.fmax(x, y), y)]
    np.testing.assert_allclose(out, expected, rtol=1e-5)
    np.testing.assert_array_equal(phasors, y + 1j * x)
