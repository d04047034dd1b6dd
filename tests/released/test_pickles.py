"""Estimators and models that a release pickled still load, predict, save and fit."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from pickling import ESTIMATORS, MODELS, outputs
from support import execute, python

import hpcopt

PICKLES = sorted(Path(__file__).parent.glob("*/pickles/*.pickle"))
assert PICKLES
each_pickle = pytest.mark.parametrize("path", PICKLES, ids=lambda p: f"{p.parts[-3]}-{p.stem}")


def rows_for(name):
    return MODELS[name] if name in MODELS else ESTIMATORS[name][1]


@each_pickle
def test_it_gives_the_recorded_outputs_even_when_pickled_again(path):
    recorded = json.loads(path.with_name("outputs.json").read_text())[path.stem]
    fitted = pickle.loads(path.read_bytes())
    for copy in fitted, pickle.loads(pickle.dumps(fitted)):
        found = outputs(copy, rows_for(path.stem))
        for method, expected in recorded.items():
            assert np.ravel(found[method]).tolist() == pytest.approx(np.ravel(expected).tolist())


@each_pickle
def test_it_saves_a_model_with_the_same_scores(path):
    fitted, rows = pickle.loads(path.read_bytes()), rows_for(path.stem)
    fitted.save("model.h5")
    method = next(
        m for m in ("predict_proba", "decision_function", "predict") if hasattr(fitted, m)
    )
    saved = getattr(hpcopt.load_model("model.h5"), method)(rows)
    np.testing.assert_allclose(saved, getattr(fitted, method)(rows), 1e-9)


@pytest.mark.filterwarnings("ignore:hpcopt stopped short")
@pytest.mark.parametrize("path", [p for p in PICKLES if p.stem in ESTIMATORS], ids=lambda p: p.stem)
def test_an_estimator_fits_again_and_scores_no_worse(path):
    estimator, (_, rows, targets) = pickle.loads(path.read_bytes()), ESTIMATORS[path.stem]
    before = estimator.score(rows, targets)
    assert estimator.fit(rows, targets).score(rows, targets) >= before - 0.1


def test_a_program_that_never_imports_hpcopt_can_load_them():
    program = "import pickle, sys; print(len([pickle.load(open(p, 'rb')) for p in sys.argv[1:]]))"
    done = execute(python("-c", program, *reversed(PICKLES)))
    assert done.stdout.split() == [str(len(PICKLES))], done.stderr
