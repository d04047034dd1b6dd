"""hpcopt and its peers, each set to minimise |w|^2 / 2 + C * summed loss without an intercept.

A contender takes the data and returns `fit(effort) -> w`. Only `fit` is timed, so a peer gets the
data in its own favourite form for free, while hpcopt's time includes all its repacking.
Effort counts from 0; one more is half the tolerance or 1.2 times the passes.
"""

import numpy as np
import scipy.sparse as sp


def passes(effort):
    return round(2 * 1.2**effort)


def tolerance(effort, loosest):
    return loosest / 2**effort


def hpcopt_fit(x, y, loss, c, comm, threads):
    from hpcopt.backends.mpi.backend import MpiBackend
    from hpcopt.linear.fit import fit_linear
    from hpcopt.linear.problem import LinearProblem
    from hpcopt.optimize.stopping import StopRules
    from hpcopt.parallel.communicator import Communicator
    from hpcopt.parallel.threads import start_workers

    ranks, problem = Communicator(comm), LinearProblem(loss, c)
    mine = slice(len(y) * ranks.rank // ranks.size, len(y) * (ranks.rank + 1) // ranks.size)
    x, y = x[mine], y[mine]

    def fit(effort):
        rules = StopRules() if effort is None else StopRules(gap=tolerance(effort, 2**10 * 1e-6))
        with start_workers(ranks, threads) as workers:
            data = MpiBackend(workers).load_arrays(x, y)
            return fit_linear(data, problem, rules=rules).model.coef_[0]

    return fit


def hpcopt_ranks(x, y, loss, c, cores):
    from mpi4py import MPI

    return hpcopt_fit(x, y, loss, c, MPI.COMM_WORLD, 1)


def hpcopt_threads(x, y, loss, c, cores):
    return hpcopt_fit(x, y, loss, c, None, cores)


def snap_ml(x, y, loss, c, cores):
    from snapml import LogisticRegression, SupportVectorMachine

    x, y = x.astype(np.float32), y.astype(np.float32)

    def fit(effort):
        settings = {"regularizer": 1 / c, "n_jobs": cores, "max_iter": passes(effort), "tol": 1e-30}
        if loss == "logistic":
            return LogisticRegression(dual=True, **settings).fit(x, y).coef_.ravel()
        return SupportVectorMachine(loss="squared_hinge", **settings).fit(x, y).coef_.ravel()

    return fit


def liblinear(types, loosest):
    def contender(x, y, loss, c, cores):
        from liblinear.liblinearutil import parameter, problem, train

        rows = problem(y, sp.csr_matrix(x))
        threads = "" if types[loss] == 7 else f"-m {cores}"  # Type 7 has no parallel version.

        def fit(effort):
            options = f"-q -s {types[loss]} -c {c} -e {tolerance(effort, loosest):.20f} {threads}"
            model = train(rows, parameter(options))
            w = np.ctypeslib.as_array(model.w, (model.nr_feature,)) * model.label[0]
            return np.pad(w, (0, x.shape[1] - w.size))

        return fit

    return contender


def cyanure(x, y, loss, c, cores):
    from cyanure.estimators import Classifier

    name, factor = {"logistic": ("logistic", 1), "squared-hinge": ("sqhinge", 2)}[loss]

    def fit(effort):
        model = Classifier(
            loss=name,
            lambda_1=1 / (factor * c * len(y)),
            fit_intercept=False,
            max_iter=passes(effort),
            duality_gap_interval=10**6,
            tol=1e-30,
            n_threads=cores,
            verbose=False,
            safe=False,
        )
        return model.fit(x, y).coef_.ravel()

    return fit


def scikit_learn(solver):
    def contender(x, y, loss, c, cores):
        from sklearn.linear_model import LogisticRegression

        def fit(effort):
            settings = {"solver": solver, "tol": tolerance(effort, 1e-4), "max_iter": 10**5}
            return LogisticRegression(C=c, fit_intercept=False, **settings).fit(x, y).coef_.ravel()

        return fit

    return contender


OURS = {"hpcopt, ranks": hpcopt_ranks, "hpcopt, threads": hpcopt_threads}
PEERS = {
    "Snap ML": snap_ml,
    "LIBLINEAR dual": liblinear({"logistic": 7, "squared-hinge": 1}, 4.0),
    "LIBLINEAR primal": liblinear({"logistic": 0, "squared-hinge": 2}, 0.01),
    "Cyanure": cyanure,
    "scikit-learn lbfgs": scikit_learn("lbfgs"),
    "scikit-learn newton-cg": scikit_learn("newton-cg"),
}


def supports(name, loss):
    """For the squared hinge, scikit-learn only wraps LIBLINEAR."""
    return loss == "logistic" or not name.startswith("scikit-learn")
