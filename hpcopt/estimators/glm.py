"""These generalised linear models minimise a mean loss plus an elastic net.

    mean of loss(offset + intercept + w.x, y) + alpha (l1_ratio |w|_1 + (1 - l1_ratio) |w|^2 / 2)

For counts and amounts the loss is half the deviance, as in scikit-learn and glum.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import d2_tweedie_score

from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.errors import InputError
from hpcopt.estimators.base import require_number
from hpcopt.estimators.coefficients import CoefficientTableMixin
from hpcopt.estimators.documentation import LINEAR, documented
from hpcopt.estimators.linear import LinearEstimator
from hpcopt.linear.losses.registry import LOSSES
from hpcopt.linear.problem import GIVEN, LinearProblem

Array = np.ndarray
Self = TypeVar("Self", bound="Glm")


class Glm(CoefficientTableMixin, RegressorMixin, LinearEstimator):
    """This is what the generalised linear models share. A subclass gives `_loss_terms`."""

    def fit(self: Self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit the model. `offset` is added to each row's score: for an exposure, give its log.

        With `comm`, each rank passes its own rows, and all get the same model.
        """
        with self._workers() as workers:
            comm = workers.comm
            X, y, weights = self._checked(workers, X, y, sample_weight, y_numeric=True)
            with comm.together():
                offsets = _checked_offsets(offset, len(y))
            data = MpiBackend(workers).load_arrays(X, y.astype(np.float64), weights)
            problem = self._glm()
            if comm.any(offset is not None):
                runs = iter(np.split(offsets, np.cumsum([len(block) for block in data.blocks])))
                data = data.changed(lambda block, _: replace(block, offsets=next(runs)))
                problem = replace(problem, offset=GIVEN)
            self._solve(workers, data, problem)
        self._as_one_output()
        return self

    def predict(self, X: Any, offset: Any = None) -> Array:
        """Return each row's mean. Without an offset, that is the rate for an exposure of 1."""
        scores = self._scores(X)
        return self._kind.values(scores + _checked_offsets(offset, len(scores)))

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """Return D2, the share of the deviance explained. For a loss that has none, it is R2."""
        settings = self._kind.settings
        powers = {"poisson": 1, "gamma": 2, "tweedie": settings.get("loss_parameter") or 1.5}
        power = powers.get(self._kind.loss, 0)
        predictions = self.predict(X, offset)
        return d2_tweedie_score(y, predictions, sample_weight=sample_weight, power=power)

    def _loss_terms(self) -> tuple[str, float | None]:
        """Return the name of the loss, and its parameter."""
        raise NotImplementedError

    def _glm(self) -> LinearProblem:
        loss, parameter = self._loss_terms()
        alpha = require_number("alpha", self.alpha)
        l1_ratio = require_number("l1_ratio", self.l1_ratio, most=1)
        return self._problem(
            loss,
            lambda_=2 * alpha if loss == "squared" else alpha,  # That loss is the whole deviance.
            l1_ratio=l1_ratio if alpha else 0.0,
            loss_parameter=parameter,
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        try:
            tags.target_tags.positive_only = LOSSES[self._loss_terms()[0]].link == "log"
        except (InputError, TypeError):
            return tags  # `fit` will say what is wrong with the parameters.
        return tags


class _OneFamily(Glm):
    """These are the parameters of a model whose class fixes the loss."""

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        standardize: bool = False,
        standard_errors: bool | str = "auto",
        bounds: Any = None,
        solver: str = "auto",
        gap: float | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        random_state: Any = None,
        verbose: int = 0,
        n_jobs: int | None = None,
        comm: Any = None,
        prepare: Any = False,
    ) -> None:
        self._keep(locals())


@documented(*LINEAR)
class PoissonRegressor(_OneFamily):
    """Poisson regression fits counts, whose mean is exp(offset + intercept + w.x).

    Examples
    --------
    >>> import numpy as np
    >>> from hpcopt import PoissonRegressor
    >>> model = PoissonRegressor(alpha=0).fit([[0], [1]], [2, 12], offset=np.log([1, 2]))
    >>> model.predict([[0], [1]]).round(4).tolist()
    [2.0, 6.0]
    """

    def _loss_terms(self) -> tuple[str, None]:
        return "poisson", None


@documented(*LINEAR)
class GammaRegressor(_OneFamily):
    """Gamma regression fits positive amounts, whose deviation grows in step with their mean.

    Examples
    --------
    >>> from hpcopt import GammaRegressor
    >>> GammaRegressor(alpha=0).fit([[0], [0], [1]], [1, 3, 8]).predict([[0]]).round(4).tolist()
    [2.0]
    """

    def _loss_terms(self) -> tuple[str, None]:
        return "gamma", None


@documented(
    *LINEAR,
    power="float: 0 for the normal distribution, 1 for Poisson's, and up to 2 for gamma.",
    link="{'auto', 'identity', 'log'}: The link, which must suit the power.",
)
class TweedieRegressor(Glm):
    """Tweedie regression fits amounts whose variance is their mean to the `power`.

    The power is 0 with the identity link, or from 1 to 2 with the log link. Other choices are not
    convex, and so would have no proof.

    Examples
    --------
    >>> from hpcopt import TweedieRegressor
    >>> model = TweedieRegressor(power=1.5, alpha=0).fit([[0], [0], [1]], [0, 4, 8])
    >>> model.predict([[0]]).round(4).tolist()
    [2.0]
    """

    def __init__(
        self,
        *,
        power: float = 0.0,
        link: str = "auto",
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        standardize: bool = False,
        standard_errors: bool | str = "auto",
        bounds: Any = None,
        solver: str = "auto",
        gap: float | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        random_state: Any = None,
        verbose: int = 0,
        n_jobs: int | None = None,
        comm: Any = None,
        prepare: Any = False,
    ) -> None:
        self._keep(locals())

    def _loss_terms(self) -> tuple[str, float | None]:
        if self.power == 0 and self.link in ("auto", "identity"):
            return "squared", None
        if 1 <= self.power <= 2 and self.link in ("auto", "log"):
            return "tweedie", float(self.power)
        raise InputError(
            f"power={self.power!r} with link={self.link!r} cannot be fitted with a proof. Use the "
            "power 0 with the identity link, or one from 1 to 2 with the log link."
        )


@documented(
    *LINEAR,
    loss="str: The name of the loss, such as 'huber'.",
    loss_parameter="float: Huber's delta or Tweedie's power.",
)
class GeneralizedLinearRegressor(Glm):
    """This is regression with any loss that `--loss` takes, or that `register_loss` has added.

    Examples
    --------
    >>> from hpcopt import GeneralizedLinearRegressor
    >>> model = GeneralizedLinearRegressor("huber", alpha=0, fit_intercept=False)
    >>> model.fit([[1], [1], [1]], [2, 2, 1000]).coef_.round(4).tolist()
    [2.5]
    """

    def __init__(
        self,
        loss: str = "squared",
        *,
        loss_parameter: float | None = None,
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        standardize: bool = False,
        standard_errors: bool | str = "auto",
        bounds: Any = None,
        solver: str = "auto",
        gap: float | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        random_state: Any = None,
        verbose: int = 0,
        n_jobs: int | None = None,
        comm: Any = None,
        prepare: Any = False,
    ) -> None:
        self._keep(locals())

    def _loss_terms(self) -> tuple[str, float | None]:
        able = [name for name, loss in LOSSES.items() if not loss.classifies]
        if self.loss not in able:
            raise InputError(f"loss must be one of {', '.join(able)}, not {self.loss!r}.")
        if self.loss_parameter is None:
            return self.loss, None
        if not LOSSES[self.loss].parameter:
            raise InputError(f"the {self.loss} loss takes no loss_parameter.")
        return self.loss, require_number("loss_parameter", self.loss_parameter)


def _checked_offsets(offset: Any, rows: int) -> Array:
    """Return an offset for each row, which is zero if none is given."""
    try:
        offsets = np.broadcast_to(np.asarray(0 if offset is None else offset, np.float64), rows)
    except (TypeError, ValueError):
        raise InputError(f"offset must be a number, or one for each of {rows} rows.") from None
    if not np.isfinite(offsets).all():
        row = np.isfinite(offsets).argmin()
        raise InputError(f"offset[{row}] is {offsets[row]}. An exposure must be above 0.")
    return np.array(offsets)
