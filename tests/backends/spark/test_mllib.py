"""The recipes of docs/guides/moving.md give MLlib's models, and as a peer MLlib gets hpcopt's."""

from contextlib import ExitStack, nullcontext

import numpy as np
import pytest
from building import fit_arrays, fit_data, workers_of
from factoring import sample_ratings

from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.backends.spark import mllib
from hpcopt.comparison.peers.registry import PEERS
from hpcopt.comparison.subjects import subject_of
from hpcopt.errors import InputError
from hpcopt.factors.model import FactorModel
from hpcopt.factors.problem import Factorisation
from hpcopt.io.ratings.pairs import Ids
from hpcopt.linear.problem import LinearProblem
from hpcopt.optimize.stopping import StopRules

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
# With so few rows, a sample's deviation and a population's differ by 2%.
RNG, ROWS, L = np.random.default_rng(0), 25, 0.1
X = RNG.normal(size=(ROWS, 3)) * [1, 3, 0.5]
SCORES = X @ [0.6, -0.2, 0.8]
WEIGHTS = RNG.uniform(0.2, 4, ROWS)
CLASSES = 1.0 * (SCORES + RNG.normal(size=ROWS) > 0)
NUMBERS = 4 * (SCORES + RNG.normal(size=ROWS))
AMOUNTS = RNG.gamma(2, np.exp(SCORES))
EXACT = {"regParam": L, "tol": 1e-11, "maxIter": 100}


def frame_of(spark, y, weights=None):
    return mllib.labelled_frame(spark, X, y, np.ones(ROWS) if weights is None else weights)


def assert_same(theirs, y, weights, tolerance=1e-4, **terms):
    """`fit_dataframe` solves the same problem as a fit in memory, which is much quicker."""
    data = MpiBackend(workers_of()).load_arrays(X, y, weights)
    ours = fit_data(data, LinearProblem(intercept=True, **terms), StopRules(gap=1e-12))[0].model
    np.testing.assert_allclose(
        [*ours.coef_[0], *ours.intercepts],
        [*theirs.coefficients.toArray(), theirs.intercept],
        rtol=tolerance,
        atol=1e-6,
    )


def penalty(lasso, ridge):
    return {"lambda_": lasso + ridge, "l1_ratio": lasso / (lasso + ridge)}


def variance_ratio(weights, is_normal=False):
    """The manual's k: MLlib's variance of a feature over hpcopt's."""
    total = weights.sum()
    count = max(total, np.count_nonzero(weights))
    return (1 - 1 / count) / (1 if is_normal else 1 - weights @ weights / total**2)


@pytest.mark.parametrize("weights", [np.ones(ROWS), WEIGHTS], ids=["plain", "weighted"])
def test_the_recipe_for_logistic_regression(spark, weights):
    from pyspark.ml.classification import LogisticRegression

    estimator = LogisticRegression(elasticNetParam=0.3, weightCol="weight", **EXACT)
    theirs, k = estimator.fit(frame_of(spark, CLASSES, weights)), variance_ratio(weights)
    terms = penalty(L * 0.3 * k**0.5, L * 0.7 * k)
    assert_same(theirs, CLASSES, weights, standardize=True, **terms)


@pytest.mark.parametrize(
    ("solver", "share", "standardize"),
    [("normal", 0, True), ("normal", 1, False), ("normal", 0.5, True), ("l-bfgs", 0.5, True)],
)
def test_the_recipe_for_linear_regression(spark, solver, share, standardize):
    from pyspark.ml.regression import LinearRegression

    settings = {"elasticNetParam": share, "standardization": standardize, "weightCol": "weight"}
    estimator = LinearRegression(solver=solver, **settings, **EXACT | {"regParam": 1.0})
    theirs = estimator.fit(frame_of(spark, NUMBERS, WEIGHTS))
    is_normal = solver == "normal"
    k = variance_ratio(WEIGHTS, is_normal) if standardize else 1
    s = np.cov(NUMBERS, aweights=WEIGHTS, bias=is_normal) ** 0.5
    terms = penalty(2 * share * k**0.5, 2 * (1 - share) * k / s)
    assert_same(theirs, NUMBERS, WEIGHTS, loss="squared", standardize=standardize, **terms)


def test_the_recipe_for_the_support_vector_machine(spark):
    from pyspark.ml.classification import LinearSVC

    theirs = LinearSVC(**EXACT | {"maxIter": 40}).fit(frame_of(spark, CLASSES))
    problem = LinearProblem("hinge", lambda_=L, intercept=True, standardize=True)
    ours = fit_arrays(X, CLASSES, problem)[0]
    w = theirs.coefficients.toArray()
    losses = np.maximum(0, 1 - (2 * CLASSES - 1) * (X @ w + theirs.intercept))
    found = L * np.square(w * X.std(axis=0, ddof=1)).sum() / 2 + losses.mean()
    # MLlib's quasi-Newton method stalls at the hinge's corners, a little above the optimum.
    assert ours.progress.objective * (1 - 1e-6) <= found <= ours.progress.objective * 1.005


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_the_recipe_for_generalised_linear_regression(spark, family):
    from pyspark.ml.regression import GeneralizedLinearRegression

    estimator = GeneralizedLinearRegression(family=family, link="log", weightCol="weight", **EXACT)
    theirs = estimator.fit(frame_of(spark, AMOUNTS, WEIGHTS))
    m = np.average(AMOUNTS, weights=WEIGHTS) if family == "poisson" else 1
    assert_same(theirs, AMOUNTS, WEIGHTS, loss=family, lambda_=L * m)


@pytest.mark.parametrize("alpha", [None, 2.0], ids=["explicit", "implicit"])
def test_the_recipe_for_als(spark, alpha):
    """MLlib solves for the users last, so hpcopt's step from its items must give its users."""
    from pyspark.ml.recommendation import ALS

    table = sample_ratings()
    table[0, 0] = 0
    users, items = np.nonzero(~np.isnan(table))
    frame = mllib.ratings_frame(spark, users, items, table[users, items])
    settings = {"implicitPrefs": True, "alpha": alpha} if alpha else {}
    blocks = {"numUserBlocks": 1, "numItemBlocks": 1}
    theirs = ALS(rank=3, regParam=L, maxIter=1, seed=0, **blocks, **settings).fit(frame)
    tables = [mllib._factor_table(side) for side in (theirs.userFactors, theirs.itemFactors)]
    ids = [Ids([str(k) for k in range(len(side))]) for side in tables]
    counts = [np.ones(len(side)) for side in tables]
    ours = FactorModel(Factorisation(3, L, alpha=alpha), ids, tables, counts, 0.0)

    def scores(rated):
        return [score for _, score in sorted(ours.recommend("new", 20, rated, include_seen=True))]

    with_zeros = {item: table[0, item] for item in items[users == 0]}
    assert 0 in with_zeros.values()
    without = {item: rating for item, rating in with_zeros.items() if rating}
    expected = tables[1] @ tables[0][0]
    np.testing.assert_allclose(scores(without if alpha else with_zeros), expected, atol=1e-5)
    assert abs(np.array(scores(with_zeros if alpha else without)) - expected).max() > 1e-3


@pytest.fixture
def peer_on(spark, monkeypatch):
    """Gives a subject of X with weights, for a peer that works in the running session."""
    monkeypatch.setattr(mllib, "mllib_session", lambda cores, master: nullcontext(spark))

    def subject(y, x=X, **problem):
        names = ",".join(f"x{k}" for k in range(x.shape[1]))
        table = np.column_stack([x, y, WEIGHTS])
        np.savetxt("d.csv", table, delimiter=",", header=f"{names},label,w", comments="")
        task = {"data": "d.csv", "reading": {"weight": "w"}, "cores": 2}
        return subject_of(task | {"problem": {"lambda_": L} | problem})

    return subject


@pytest.mark.parametrize(
    ("y", "problem"),
    [
        (NUMBERS, {"loss": "squared", "l1_ratio": 0.5, "intercept": True, "offset": "x2"}),
        (AMOUNTS, {"loss": "poisson", "offset": "x2"}),
        (AMOUNTS, {"loss": "tweedie", "loss_parameter": 1.3, "intercept": True}),
    ],
    ids=["squared", "poisson", "tweedie"],
)
def test_the_peer_reaches_the_optimum_that_hpcopt_proves_on_the_same_frame(peer_on, y, problem):
    subject, peer = peer_on(y, **problem), PEERS["mllib"]
    solvers = [peer.prepare, *peer.other_solvers] if "l1_ratio" in problem else [peer.prepare]
    with ExitStack() as stack:
        ours, *theirs = (
            subject.judge(prepare(subject, 2, stack)(effort))["objective"]
            for prepare, effort in [(*peer.beside.values(), 4), *((each, 5) for each in solvers)]
        )
    assert theirs == [pytest.approx(ours, rel=1e-8)] * len(solvers)


@pytest.mark.parametrize(
    ("y", "x", "problem", "cause"),
    [
        (CLASSES, np.column_stack([X, np.ones(ROWS)]), {}, "constant column"),
        (NUMBERS, X, {"loss": "huber"}, "fixed scale"),
        (AMOUNTS, X, {"loss": "poisson", "l1_ratio": 0.5}, "L1 penalty"),
        (CLASSES, X, {"loss": "squared-hinge"}, "such loss"),
    ],
)
def test_the_peer_refuses_another_objective_with_the_reason(peer_on, y, x, problem, cause):
    with pytest.raises(InputError, match=f"cannot minimise this objective: .*{cause}"):
        PEERS["mllib"].prepare(peer_on(y, x, **problem), 2, ExitStack())
