"""The peers of `shapes`, each set to minimise R |w|_1 + (1 - R) |w|^2 / 2 + C * summed loss.

A peer takes the data and a cell, and returns `fit(effort) -> w`, or None if it cannot fit that
cell. Only `fit` is timed, so a peer gets its favourite layout for free. One more effort is half the
tolerance, or 1.2 times the passes.
"""

import os
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


class Cell(NamedTuple):
    """A problem on one data set. The hinge is solved to 1e-4, and all else to 1e-6."""

    loss: str
    l1_ratio: float
    c: float

    @property
    def gap(self):
        return 1e-4 if self.loss == "hinge" else 1e-6

    def alpha(self, rows):
        """The factor on the penalty, beside a mean loss whose squares are halved."""
        return 1 / (self.c * rows * (2 if self.loss.startswith("squared") else 1))


class Data:
    """A data set, in each layout that a peer may want."""

    def __init__(self, x, y):
        self.x, self.y, self.is_sparse = x, y, sp.issparse(x)
        self.rows, self.width = x.shape

    @cached_property
    def by_column(self):
        return self.x.tocsc() if self.is_sparse else np.asfortranarray(self.x)

    @cached_property
    def single(self):
        return self.x.astype(np.float32)

    @cached_property
    def for_liblinear(self):
        from liblinear.liblinearutil import problem

        return problem(self.y, sp.csr_matrix(self.x))


def passes(effort):
    return round(2 * 1.2**effort)


def liblinear(l2_types, l1_types, loosest, threaded):
    def peer(data, cell, cores):
        from liblinear.liblinearutil import parameter, train

        kind = {0: l2_types, 1: l1_types}.get(cell.l1_ratio, {}).get(cell.loss)
        if kind is None or (threaded and kind in (7, 12)):
            return None
        rows, threads = data.for_liblinear, f"-m {cores}" if threaded else ""

        def fit(effort):
            flags = f"-q -s {kind} -c {cell.c:.17g} -p 0 -e {loosest / 2**effort:.20f} {threads}"
            model = train(rows, parameter(flags))
            outputs = model.nr_class if model.nr_class > 2 else 1
            w = np.ctypeslib.as_array(model.w, (model.nr_feature, outputs))
            if outputs > 1:
                w = w[:, np.argsort(model.label[:outputs])]
            else:
                w = w * (1 if cell.loss == "squared" else model.label[0])
            return np.pad(w, [(0, data.width - len(w)), (0, 0)])

        return fit

    return peer


def snap_ml(data, cell, cores):
    import snapml

    if cell.l1_ratio or np.unique(data.y[:1000]).size > 2:
        return None
    x, y = data.single, data.y.astype(np.float32)

    def fit(effort):
        regularizer = 1 / (cell.c * (2 if cell.loss == "squared" else 1))
        alike = {
            "regularizer": regularizer,
            "n_jobs": cores,
            "max_iter": passes(effort),
            "tol": 1e-30,
        }
        if cell.loss == "logistic":
            model = snapml.LogisticRegression(dual=True, **alike)
        elif cell.loss == "squared":
            model = snapml.LinearRegression(dual=True, **alike)
        else:
            model = snapml.SupportVectorMachine(loss=cell.loss.replace("-", "_"), **alike)
        return model.fit(x, y).coef_

    return fit


def cyanure(data, cell, cores):
    """It is the one peer for the squared hinge with an elastic net."""
    from cyanure.estimators import Classifier

    if cell.loss != "squared-hinge" or not 0 < cell.l1_ratio < 1:
        return None
    alpha = cell.alpha(data.rows)
    return lambda effort: (
        Classifier(
            loss="sqhinge",
            penalty="elasticnet",
            lambda_1=alpha * cell.l1_ratio,
            lambda_2=alpha * (1 - cell.l1_ratio),
            fit_intercept=False,
            max_iter=passes(effort),
            duality_gap_interval=10**6,
            tol=1e-30,
            n_threads=cores,
            verbose=False,
            safe=False,
        )
        .fit(data.x, data.y)
        .coef_
    )


def scikit_learn(direct):
    """With `direct` it forms a Gram matrix or Hessian, and else it iterates."""

    def peer(data, cell, cores):
        from sklearn import linear_model

        is_small = data.width <= 2000 or (cell.loss == "squared" and not cell.l1_ratio)
        if direct and (data.is_sparse or not is_small):
            return None
        alike, x = {"fit_intercept": False, "max_iter": 10**5}, data.x
        if cell.loss == "logistic" and not cell.l1_ratio:
            alike |= {"C": cell.c, "solver": "newton-cholesky" if direct else "lbfgs"}
            kind, loosest = linear_model.LogisticRegression, 1e-3
        elif cell.loss == "squared" and not cell.l1_ratio:
            alike |= {"alpha": 0.5 / cell.c, "solver": "cholesky" if direct else "lsqr"}
            alike |= {"copy_X": False}
            kind, loosest = linear_model.Ridge, 1e-2
        elif cell.loss == "squared":
            alike |= {"alpha": cell.alpha(data.rows), "l1_ratio": cell.l1_ratio}
            alike |= {"precompute": direct, "copy_X": False}
            kind, loosest, x = linear_model.ElasticNet, 1e-1, data.by_column
        else:
            return None
        return lambda effort: kind(tol=loosest / 2**effort, **alike).fit(x, data.y).coef_

    return peer


def skglm(data, cell, cores):
    from skglm import datafits, penalties, solvers

    if not cell.l1_ratio or cell.loss not in ("logistic", "squared"):
        return None
    x, alpha = data.by_column, cell.alpha(data.rows)

    def fit(effort, x=x, y=data.y):
        alike = {"tol": 0.2 * alpha / 2**effort, "fit_intercept": False, "max_iter": 100}
        if cell.loss == "logistic":
            solver, loss = solvers.ProxNewton(**alike), datafits.Logistic()
        else:
            solver, loss = solvers.AndersonCD(**alike), datafits.Quadratic()
        return solver.solve(x, y, loss, penalties.L1_plus_L2(alpha, float(cell.l1_ratio)))[0]

    few = Data(data.x[:30] * 1e3, data.y[:30])  # Its kernels are compiled before the clock starts.
    fit(0, few.by_column[:, :300], few.y)
    return fit


def celer(data, cell, cores):
    from celer import ElasticNet, LogisticRegression

    x, alpha = data.by_column if cell.l1_ratio else None, cell.alpha(data.rows)
    if cell.loss == "logistic" and cell.l1_ratio == 1:
        return lambda e: LogisticRegression(C=cell.c, tol=0.1 / 2**e).fit(x, data.y).coef_
    if cell.loss == "squared" and cell.l1_ratio:
        alike = {"alpha": alpha, "l1_ratio": cell.l1_ratio, "fit_intercept": False}
        return lambda e: ElasticNet(tol=0.01 / 2**e, **alike).fit(x, data.y).coef_
    return None


def adelie(data, cell, cores):
    os.environ.setdefault("OMP_PROC_BIND", "FALSE")  # Else importing it pins us all to one core.
    import adelie as ad

    if not cell.l1_ratio or cell.loss not in ("logistic", "squared"):
        return None
    layout = ad.matrix.sparse if data.is_sparse else ad.matrix.dense
    x = layout(data.by_column, method="naive", n_threads=cores)
    is_squared = cell.loss == "squared"
    family = ad.glm.gaussian(data.y) if is_squared else ad.glm.binomial((data.y + 1) / 2)

    def fit(effort):
        state = ad.grpnet(
            x,
            family,
            alpha=cell.l1_ratio,
            lmda_path=np.array([cell.alpha(data.rows)]),
            intercept=False,
            tol=1e-5 / 4**effort,
            irls_tol=1e-3 / 4**effort,
            early_exit=False,
            n_threads=cores,
            progress_bar=False,
        )
        return state.betas[-1].toarray()

    return fit


def glum(data, cell, cores):
    from glum import GeneralizedLinearRegressor

    if data.width > 2000 or cell.loss not in ("logistic", "squared"):
        return None
    x, is_squared = data.by_column, cell.loss == "squared"
    y = data.y if is_squared else (data.y + 1) / 2
    return lambda effort: (
        GeneralizedLinearRegressor(
            family="normal" if is_squared else "binomial",
            alpha=cell.alpha(data.rows),
            l1_ratio=cell.l1_ratio,
            fit_intercept=False,
            gradient_tol=1e-2 / 2**effort,
            copy_X=False,
        )
        .fit(x, y)
        .coef_
    )


_DUAL = {"logistic": 7, "squared-hinge": 1, "hinge": 3, "squared": 12}
_PRIMAL = {"logistic": 0, "squared-hinge": 2, "squared": 11}
_L1 = {"logistic": 6, "squared-hinge": 5}

# The likely winners come first, since the best time so far cuts the others off.
PEERS = {
    "scikit-learn direct": scikit_learn(direct=True),
    "skglm": skglm,
    "adelie": adelie,
    "Snap ML": snap_ml,
    "LIBLINEAR dual": liblinear(_DUAL, {}, 2.0, threaded=False),
    "LIBLINEAR dual -m": liblinear(_DUAL, {}, 2.0, threaded=True),
    "LIBLINEAR primal -m": liblinear(_PRIMAL, _L1, 0.02, threaded=True),
    "LIBLINEAR primal": liblinear({}, _L1, 0.02, threaded=False),
    "celer": celer,
    "scikit-learn": scikit_learn(direct=False),
    "glum": glum,
    "Cyanure": cyanure,
}


def lasso_paths(data, alphas, cores):
    """Each peer's whole lasso path, which takes an effort and gives a column for each alpha."""
    from celer import celer_path
    from sklearn.linear_model import lasso_path

    x, y = data.by_column, data.y
    paths = {
        "celer": lambda e: celer_path(x, y, "lasso", alphas=alphas, tol=1e-4 / 2**e)[1],
        "scikit-learn": lambda e: lasso_path(x, y, alphas=alphas, tol=1e-4 / 2**e)[1],
    }
    os.environ.setdefault("OMP_PROC_BIND", "FALSE")
    try:
        import adelie as ad
    except ImportError:
        return paths
    matrix = ad.matrix.dense(x, method="naive", n_threads=cores)
    alike = {"intercept": False, "early_exit": False, "n_threads": cores, "progress_bar": False}

    def by_adelie(effort):
        family, tolerance = ad.glm.gaussian(y), 1e-7 / 4**effort
        return ad.grpnet(matrix, family, lmda_path=alphas, tol=tolerance, **alike).betas.T.toarray()

    return {"adelie": by_adelie} | paths
