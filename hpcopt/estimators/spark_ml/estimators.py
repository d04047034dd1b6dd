"""These `pyspark.ml` estimators fit linear models, to vectors or to raw columns."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyspark.ml import Estimator
from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.ml.param.shared import (
    HasElasticNetParam,
    HasFeaturesCol,
    HasFitIntercept,
    HasInputCols,
    HasLabelCol,
    HasMaxIter,
    HasPredictionCol,
    HasProbabilityCol,
    HasRawPredictionCol,
    HasRegParam,
    HasWeightCol,
)
from pyspark.ml.util import DefaultParamsReadable, DefaultParamsWritable

from hpcopt.backends.spark.sources.tables import table_dataset
from hpcopt.errors import InputError
from hpcopt.estimators.spark import dataframe_problem, fit_dataframe, fit_on_spark
from hpcopt.estimators.spark_ml.models import SparkModel
from hpcopt.estimators.tables import reading_options
from hpcopt.linear.losses.registry import LOSSES
from hpcopt.linear.model import LinearModel


def _param(name: str, doc: str, converter: Any = None) -> Param:
    return Param(Params._dummy(), name, doc, converter)


class _LinearEstimator(
    Estimator,
    HasFeaturesCol,
    HasInputCols,
    HasLabelCol,
    HasWeightCol,
    HasPredictionCol,
    HasProbabilityCol,
    HasRawPredictionCol,
    HasRegParam,
    HasElasticNetParam,
    HasFitIntercept,
    HasMaxIter,
    DefaultParamsReadable,
    DefaultParamsWritable,
):
    """This is what the classifier and the regressor share. They differ in their losses."""

    loss = _param("loss", "as for --loss", TypeConverters.toString)
    lossParameter = _param(
        "lossParameter", "Tweedie's power or Huber's delta", TypeConverters.toFloat
    )
    standardization = _param("standardization", "as --standardize", TypeConverters.toBoolean)
    prepare = _param("prepare", "for inputCols: True, False, or a dict of choices by column")
    solver = _param("solver", "as for --solver", TypeConverters.toString)
    gap = _param("gap", "the proved relative gap at which to stop", TypeConverters.toFloat)
    partitions = _param("partitions", "default: one for each core", TypeConverters.toInt)
    _default_loss: str

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self._setDefault(
            loss=self._default_loss, standardization=False, prepare=True, solver="auto"
        )
        self.setParams(**params)

    def setParams(self, **params: Any) -> Any:
        """Set parameters by their names, and return the estimator."""
        if unknown := [name for name in params if not self.hasParam(name)]:
            known = ", ".join(param.name for param in self.params)
            raise TypeError(f"there is no parameter {unknown[0]!r}. There are {known}.")
        return self._set(**params)

    def _fit(self, frame: Any) -> SparkModel:
        loss = self.getOrDefault(self.loss)
        if loss in LOSSES and LOSSES[loss].classifies != LOSSES[self._default_loss].classifies:
            raise InputError(f"{type(self).__name__} cannot take the {loss} loss.")
        terms = {
            "loss": loss,
            "loss_parameter": self._given("lossParameter"),
            "lambda_": self.getRegParam() if self.isSet(self.regParam) else None,
            "l1_ratio": self.getElasticNetParam(),
            "intercept": self.getFitIntercept(),
            "standardize": self.getOrDefault(self.standardization),
        }
        solving = {
            "solver": self.getOrDefault(self.solver),
            "gap": self._given("gap"),
            "max_iter": self._given("maxIter"),
            "partitions": self._given("partitions"),
        }
        if self.isSet(self.inputCols):
            model = self._fit_columns(frame, terms, solving)
        else:
            names = {"features": self.getFeaturesCol(), "label": self.getLabelCol()}
            model = fit_dataframe(
                frame, weight=self._given("weightCol"), **names, **terms, **solving
            )
        return self._copyValues(SparkModel(model))

    def _fit_columns(
        self, frame: Any, terms: dict[str, Any], solving: dict[str, Any]
    ) -> LinearModel:
        problem, label, weight = (
            dataframe_problem(**terms),
            self.getLabelCol(),
            self._given("weightCol"),
        )
        reading = reading_options(self.getOrDefault(self.prepare))
        reading = replace(reading, rule=problem.label_rule, label=label, weight=weight)
        columns = [*dict.fromkeys([*self.getInputCols(), label, *filter(None, [weight])])]
        partitions = solving.pop("partitions")
        return fit_on_spark(
            lambda workers: table_dataset(frame, columns, reading, partitions, workers),
            problem,
            **solving,
        )

    def _given(self, name: str) -> Any:
        return self.getOrDefault(name) if self.isSet(name) else None


class SparkClassifier(_LinearEstimator):
    """This is a linear classifier for Spark's pipelines, by default logistic regression.

    Parameters
    ----------
    featuresCol, inputCols : str, list of str
        The column of vectors or, in its place, raw columns, which are treated as by `--prepare`.
    labelCol, weightCol, predictionCol, probabilityCol, rawPredictionCol : str
        Other columns, as in MLlib.
    regParam, elasticNetParam, fitIntercept, maxIter
        As in MLlib. Without `regParam`, C is 1.
    standardization : bool, default=False
        Whether to penalise as if each feature had a deviation of 1.
    loss, lossParameter, solver, gap, partitions
        As for `fit_dataframe`.
    prepare : bool or dict, default=True
        Whether to prepare `inputCols`, or the choices by column.

    Examples
    --------
    >>> from hpcopt import SparkClassifier
    >>> from pyspark.sql import SparkSession
    >>> spark = SparkSession.builder.master("local[2]").getOrCreate()
    >>> rows = [(20.5, 0), (22.0, 0), (60.0, 1), (65.0, 1)]
    >>> frame = spark.createDataFrame(rows, ["age", "label"])
    >>> model = SparkClassifier(inputCols=["age"]).fit(frame)
    >>> [int(row.prediction) for row in model.transform(frame).collect()]
    [0, 0, 1, 1]
    """

    _default_loss = "logistic"


class SparkRegressor(_LinearEstimator):
    """This is a linear regression for Spark's pipelines, by default with the squared loss.

    Parameters
    ----------
    **params
        Those of `SparkClassifier`.

    Examples
    --------
    >>> from hpcopt import SparkRegressor
    >>> from pyspark.sql import SparkSession
    >>> spark = SparkSession.builder.master("local[2]").getOrCreate()
    >>> frame = spark.createDataFrame([([0.0], 2.0), ([1.0], 6.0)], ["features", "label"])
    >>> model = SparkRegressor(loss="poisson", regParam=0.0).fit(frame)
    >>> [round(row.prediction, 3) for row in model.transform(frame).collect()]
    [2.0, 6.0]
    """

    _default_loss = "squared"
