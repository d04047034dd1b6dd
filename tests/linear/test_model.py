from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.sparse as sp
from building import fit_arrays
from sklearn.linear_model import LogisticRegression
from support import INPUTS, random_problem

from hpcopt import load_model
from hpcopt.errors import InputError
from hpcopt.linear.problem import LinearProblem
from hpcopt.optimize.stopping import StopRules


@pytest.fixture
def model():
    return fit_arrays(*random_problem(), LinearProblem(), StopRules(gap=1e-16))[0].model


@pytest.mark.parametrize("name", ["model.h5", "model.txt"])
def test_a_saved_model_predicts_as_scikit_learn_does(model, name):
    x, y = random_problem()
    peer = LogisticRegression(fit_intercept=False, solver="newton-cg", tol=1e-12).fit(x, y)
    model.save(name)
    loaded = load_model(name)
    assert np.array_equal(loaded.coef_, model.coef_)
    for matrix in x, x.toarray(), x.tocsc():
        assert np.array_equal(loaded.predict(matrix), peer.predict(x))
        np.testing.assert_allclose(loaded.predict_proba(matrix), peer.predict_proba(x), atol=1e-7)


def test_unknown_features_count_as_zero(model):
    x, w = random_problem()[0], model.coef_[0]
    np.testing.assert_allclose(model.decision_function(sp.hstack([x, x])), x @ w, atol=1e-12)
    np.testing.assert_allclose(model.decision_function(x[:, :9]), x[:, :9] @ w[:9], atol=1e-12)
    assert model.predict(np.zeros((1, 3))).tolist() == [-1]


def test_no_damaged_byte_gives_another_model_or_another_kind_of_error(model):
    model.save("model.h5")
    whole = Path("model.h5").read_bytes()
    for place in range(0, len(whole), 23):
        Path("bad.h5").write_bytes(
            whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :]
        )
        try:
            loaded = load_model("bad.h5")
        except InputError as error:
            assert "bad.h5" in str(error)
        else:
            assert np.array_equal(loaded.coef_, model.coef_)
            assert (loaded.labels, loaded.loss) == (model.labels, model.loss)


def test_newer_and_foreign_files_are_refused_by_name(model):
    model.save("model.h5")
    with h5py.File("model.h5", "r+") as file:
        file.attrs["format_version"] = 99
    h5py.File("other.h5", "w").close()
    causes = {
        "model.h5": "version 99",
        "other.h5": "not an hpcopt",
        INPUTS / "clean.svm": "not a model",
    }
    for path, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            load_model(path)


@pytest.mark.parametrize(("part", "value"), [("indptr", 10**6), ("indptr", -1), ("indices", 10**6)])
def test_a_broken_sparse_matrix_reaches_no_kernel(part, value):
    x, y = random_problem()
    model = fit_arrays(x, y)[0].model
    getattr(x, part)[5] = value
    with pytest.raises(InputError, match="not a valid sparse matrix"):
        model.predict(x)
