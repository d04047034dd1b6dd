"""Fitting from a DataFrame: what is accepted, what is refused, and what is left behind."""

from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from factoring import PROBLEMS, fit_ratings, sample_ratings
from sklearn.linear_model import PoissonRegressor, Ridge
from sparking import left_behind

import hpcopt
from hpcopt.errors import Failure, InputError
from hpcopt.linear.losses.registry import LOSSES
from hpcopt.optimize.stopping import StopRules

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
ARRAYS = "features array<double>, label double, weight double"
GOOD = [1.0, 2.0], 0.0, 1.0


def vectors(spark, *stored):
    """A frame of vectors as Spark stores them, which no constructor has checked."""
    from pyspark.ml.linalg import VectorUDT
    from pyspark.sql.types import StructType

    fields = {"type": pa.int8(), "size": pa.int32()}
    fields |= {"indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
    labels = np.arange(len(stored)) % 2.0
    table = pa.table({"features": pa.array(stored, pa.struct(fields)), "label": labels})
    pq.write_table(table, "vectors.parquet")
    schema = StructType().add("features", VectorUDT()).add("label", "double")
    return spark.read.schema(schema).parquet(Path("vectors.parquet").absolute().as_uri())


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ((None, 1.0, 1.0), "row 2: the column 'features' has a null"),
        (([1.0, None], 1.0, 1.0), "row 2: in 'features', feature 2 is nan"),
        (([1.0], 1.0, 1.0), "row 2: 'features' has the size 1 after 2"),
        (([1.0, 2.0], np.inf, 1.0), "row 2: the column 'label' has a null, a NaN or an infinity"),
        (([1.0, 2.0], 1.0, -1.0), "row 2: the column 'weight' has a negative weight"),
        (([1.0, 2.0], 1.0, None), "row 2: the column 'weight' has a null"),
    ],
)
def test_a_bad_row_is_refused_with_its_place_as_mllib_refuses_it(spark, row, cause):
    from pyspark.ml.classification import LogisticRegression
    from pyspark.ml.functions import array_to_vector

    frame, before = spark.createDataFrame([GOOD, row], ARRAYS), left_behind(spark)
    with pytest.raises(InputError, match=cause):
        hpcopt.fit_dataframe(frame, weight="weight", partitions=1)
    assert left_behind(spark) <= before
    if row[0] != [1.0, None]:  # Spark's own conversion would make a zero of it.
        with pytest.raises(Exception, match=r"(?i)exception"):
            theirs = frame.withColumn("features", array_to_vector("features"))
            LogisticRegression(weightCol="weight", maxIter=1).fit(theirs)


@pytest.mark.parametrize(
    ("vector", "cause"),
    [
        ((0, 3, [0], [1.0]), "has the size 3 after 2"),
        ((0, 2, [2], [1.0]), "index outside its size of 2"),
        ((0, 2, [-1], [1.0]), "index outside its size of 2"),
        ((0, 2, [1, 1], [1.0, 1.0]), "index 2 appears twice"),
        ((0, 2, [0, 1], [1.0]), "unequal numbers of indices and values"),
        (None, "has a null"),
    ],
)
def test_a_malformed_vector_is_refused(spark, vector, cause):
    with pytest.raises(InputError, match=f"row 2: .*{cause}"):
        hpcopt.fit_dataframe(vectors(spark, (1, None, None, [1.0, 2.0]), vector), partitions=1)


def test_a_frame_of_the_wrong_shape_is_refused(spark):
    def refusal(frame, **options):
        with pytest.raises(InputError) as caught:
            hpcopt.fit_dataframe(frame, **options)
        return str(caught.value)

    frame = spark.createDataFrame([GOOD, ([1.0], 1.0, 1.0)], ARRAYS)
    assert "sizes 1 and 2" in refusal(frame, partitions=2)
    assert "has no rows" in refusal(frame.limit(0))
    assert "several columns named 'label'" in refusal(frame.select("*", "label"))
    assert "numbers are needed" in refusal(
        frame.withColumn("w", frame.label.cast("string")), weight="w"
    )
    assert "array of numbers" in refusal(frame.selectExpr("array('1') features", "label"))
    assert "is a stream" in refusal(spark.readStream.format("rate").load())
    assert "a Spark DataFrame is needed" in refusal(np.ones((2, 2)))
    assert "from 1 up" in refusal(frame, partitions=0)


def test_a_failure_of_the_users_own_code_leaves_the_executors_clean(spark):
    rows = "array(double(id)) features", "if(id < 99, id % 2, raise_error('no such id')) label"
    frame, before = spark.range(0, 100, 1, 4).selectExpr(*rows), left_behind(spark)
    with pytest.raises(Failure, match="no such id"):
        hpcopt.fit_dataframe(frame, partitions=4)
    assert left_behind(spark) <= before


def test_counts_with_an_exposure_and_empty_partitions_give_scikit_learns_model(spark):
    rng = np.random.default_rng(0)
    x, years = rng.normal(size=(12, 2)), rng.uniform(1, 9, 12)
    y = 1.0 * rng.poisson(years * np.exp(x @ [0.5, -0.3]))
    rows = zip(x.tolist(), y.tolist(), years.tolist(), strict=True)
    frame = spark.createDataFrame(rows, "features array<double>, label double, years double")
    before = left_behind(spark)
    options = {"loss": "poisson", "exposure": "years", "intercept": True, "gap": 1e-12}
    ours = hpcopt.fit_dataframe(frame, c=1.0, solver="newton", partitions=16, **options)
    theirs = PoissonRegressor(alpha=1 / years.sum(), tol=1e-12).fit(x, y / years, years)
    np.testing.assert_allclose(ours.coef_[0], theirs.coef_, rtol=1e-4)
    assert left_behind(spark) <= before


def test_a_users_own_loss_reaches_the_executors(spark):
    x = np.random.default_rng(0).normal(size=(30, 2))
    rows = zip(x.tolist(), x.sum(axis=1).tolist(), strict=True)
    frame = spark.createDataFrame(rows, "features array<double>, label double")
    with patch.dict(LOSSES):
        hpcopt.register_loss("half", lambda m, y: (m - y) ** 2 / 2, lambda s, y: s * (y + s / 2))
        ours = hpcopt.fit_dataframe(frame, loss="half", solver="newton", gap=1e-12)
    theirs = Ridge(1.0, fit_intercept=False).fit(x, x.sum(axis=1))
    np.testing.assert_allclose(ours.coef_[0], theirs.coef_, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:hpcopt stopped short")
def test_ratings_from_a_frame_give_the_factors_of_ratings_in_memory(spark):
    table, problem = sample_ratings(), PROBLEMS["plain"]
    rated = [(int(u), int(i), float(table[u, i])) for u, i in np.argwhere(~np.isnan(table))]
    frame = spark.createDataFrame(rated, "who long, item int, rating float").repartition(17)
    options = {"user": "who", "factors": 3, "lambda_": problem.lambda_, "solver": "als"}
    before = left_behind(spark)
    ours = hpcopt.factorize_dataframe(frame, max_iter=2, partitions=3, **options)
    expected = fit_ratings(table, problem, StopRules(max_iter=2), solver="als").model
    np.testing.assert_allclose(*(np.concatenate(m.tables) for m in (ours, expected)), atol=1e-10)

    for row, cause in ((None, 1, 1.0), "'who' has a null"), ((0.5, 1, 1.0), "is a fraction"):
        bad = spark.createDataFrame([(1.0, 1, 1.0), row], "who double, item int, rating double")
        with pytest.raises(InputError, match=cause):
            hpcopt.factorize_dataframe(bad, **options)
    assert left_behind(spark) <= before
