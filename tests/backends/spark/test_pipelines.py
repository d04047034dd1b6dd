"""hpcopt's estimators in Spark's own pipelines, and its models on Spark's own frames."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from mixed import FEATURES, mixed_table
from sklearn.linear_model import Ridge
from sparking import load
from support import train

import hpcopt
from hpcopt.supervised.preparing import prepared

FRAME, NEW = mixed_table(), mixed_table(50, seed=1)
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:X. categories unseen")


def scores_on_spark(stage, spark, frame):
    rows = stage.transform(spark.createDataFrame(pa.table(frame))).toPandas().set_index("id")
    return [vector[1] for vector in rows.loc[frame["id"], "rawPrediction"]], rows


def test_raw_columns_give_pythons_model_which_scores_alike_everywhere(spark):
    estimator = hpcopt.SparkClassifier(inputCols=FEATURES, gap=1e-14, solver="newton")
    stage = estimator.fit(spark.createDataFrame(pa.table(FRAME)).repartition(3))
    scores, rows = scores_on_spark(stage, spark, NEW)
    np.testing.assert_allclose(scores, stage.model.decision_function(NEW), rtol=0, atol=1e-12)
    peer = hpcopt.LogisticRegression(prepare=True, gap=1e-14).fit(FRAME[FEATURES], FRAME["label"])
    np.testing.assert_allclose(scores, peer.decision_function(NEW), atol=1e-5)
    assert rows.loc[NEW["id"], "prediction"].tolist() == peer.predict(NEW).tolist()


def test_a_file_is_prepared_on_spark_and_the_commands_model_transforms_a_frame(spark):
    FRAME.to_csv("t.csv", index=False)
    train("--prepare", "t.csv")
    model = hpcopt.load_model("model.h5")
    scores, _ = scores_on_spark(hpcopt.SparkModel(model), spark, NEW)
    np.testing.assert_allclose(scores, model.decision_function(NEW), rtol=0, atol=1e-12)
    on_spark = prepared(load(spark, "t.csv", 3, prepare=True)).encoding
    assert on_spark.gives_the_features_of(model.encoding)
    for name, array in vars(on_spark.preparation).items():
        np.testing.assert_allclose(array, getattr(model.encoding.preparation, name))


def test_a_cross_validated_pipeline_of_vectors_is_saved_and_loaded(spark):
    from pyspark.ml import Pipeline, PipelineModel
    from pyspark.ml.evaluation import RegressionEvaluator
    from pyspark.ml.feature import VectorAssembler
    from pyspark.ml.tuning import CrossValidator, ParamGridBuilder

    x = np.random.default_rng(0).normal(size=(40, 2))
    y = x @ [1, -2] + 3
    frame = spark.createDataFrame(pa.table({"a": x[:, 0], "b": x[:, 1], "label": y}))
    regressor = hpcopt.SparkRegressor(solver="newton", partitions=1)
    pipeline = Pipeline(
        stages=[VectorAssembler(inputCols=["a", "b"], outputCol="features"), regressor]
    )
    grid = ParamGridBuilder().addGrid(regressor.regParam, [100, 0.01]).build()
    search = CrossValidator(
        estimator=pipeline, estimatorParamMaps=grid, evaluator=RegressionEvaluator(), numFolds=2
    )
    search.fit(frame).bestModel.save(saved := Path("pipeline").absolute().as_uri())
    found = PipelineModel.load(saved).transform(frame).select("prediction").toPandas()
    np.testing.assert_allclose(found["prediction"], Ridge(0.2).fit(x, y).predict(x), rtol=1e-3)
    regressor.save(saved + "-estimator")
    assert hpcopt.SparkRegressor.load(saved + "-estimator").getOrDefault("partitions") == 1
