import numpy as np
import pytest
from building import objective_of, workers_of
from hypothesis import given, settings
from hypothesis import strategies as st
from support import PLAIN_LOSSES, pointwise, random_problem, value_and_gradient

from hpcopt.matrices.csr import CsrMatrix
from hpcopt.matrices.dense import DenseMatrix
from hpcopt.matrices.tiles import TiledMatrix

SHAPES = {
    DenseMatrix: {"rows": 37, "columns": 11, "density": 2.0},
    CsrMatrix: {"rows": 200, "columns": 60, "density": 0.1},
    TiledMatrix: {"rows": 70_000, "columns": 600_000, "density": 1e-5},
}


def close(expected, tolerance):
    return pytest.approx(0, abs=tolerance * np.linalg.norm(expected))


@pytest.mark.parametrize("layout", SHAPES)
@settings(max_examples=8)
@given(
    seed=st.integers(0, 10**6),
    loss=st.sampled_from(PLAIN_LOSSES),
    binary=st.booleans(),
    threads=st.integers(1, 3),
)
def test_derivatives_match_scipy_in_both_precisions(layout, seed, loss, binary, threads):
    x, y = random_problem(**SHAPES[layout], seed=seed, loss=loss)
    x = (x != 0).astype(float) if binary else x
    objective, used = objective_of(x, y, loss, 0.7, True, workers_of(threads=threads))
    assert isinstance(objective.partitions.own[0].blocks[0][1], layout)
    x = x[:, objective.space.part(used)]
    w, v = np.random.default_rng(seed).standard_normal((2, used.size))
    value, gradient = value_and_gradient(x, y, w, loss, 0.7)
    curvatures = 0.7 * pointwise(loss, y, x @ w)[2]
    product = v + x.T @ (curvatures * (x @ v))
    later_value, later_gradient = value_and_gradient(x, y, w + 0.3 * v, loss, 0.7)

    point = objective.at(w)
    assert point.value == pytest.approx(value, rel=1e-13)
    assert np.linalg.norm(point.gradient - gradient) == close(gradient, 1e-13)
    np.testing.assert_allclose(point.hessian_diagonal(), 1 + x.power(2).T @ curvatures, 1e-12)
    for dtype, tolerance in (np.float64, 1e-11), (np.float32, 1e-4):
        found = point.hessian_times(v.astype(dtype))
        assert found.dtype == dtype
        assert np.linalg.norm(found - product) == close(product, tolerance)
        line = point.along(v.astype(dtype))
        assert line.taylor(0.0, 2)[2] == pytest.approx(v @ product / 2, rel=tolerance)
        expected = later_value - value, later_gradient @ v
        assert line.taylor(0.3, 1) == pytest.approx(expected, abs=tolerance * (v @ product))
        estimate = line.estimate(0.3).gradient
        assert np.linalg.norm(estimate - later_gradient) == close(later_gradient, tolerance)


@pytest.mark.parametrize("loss", PLAIN_LOSSES)
def test_gradient_and_hessian_match_finite_differences(loss):
    objective, used = objective_of(*random_problem(loss=loss), loss)
    w, v = np.random.default_rng(1).standard_normal((2, used.size))
    point, before, after = (objective.at(w + t * v) for t in (0, -1e-6, 1e-6))
    assert (after.value - before.value) / 2e-6 == pytest.approx(point.gradient @ v, rel=1e-6)
    np.testing.assert_allclose(
        (after.gradient - before.gradient) / 2e-6, point.hessian_times(v), 1e-5
    )


def test_a_point_is_not_disturbed_by_later_points():
    objective, used = objective_of(*random_problem())
    w, v = np.random.default_rng(2).standard_normal((2, used.size))
    point = objective.at(w)
    product = point.hessian_times(v)
    objective.at(v).along(w).taylor(1.0, 4)
    assert np.array_equal(point.hessian_times(v), product)


def test_a_narrow_hessian_is_inverted_exactly_however_the_columns_are_scaled():
    x, y = random_problem(columns=8, density=2)
    x = x.multiply(10.0 ** np.arange(8)).tocsr()
    point = objective_of(x, y)[0].at(np.zeros(8))
    v = 10.0 ** -np.arange(8)
    solved = point.preconditioner(np.float64, thorough=True).solve(point.hessian_times(v))
    np.testing.assert_allclose(solved, v, 1e-9)
