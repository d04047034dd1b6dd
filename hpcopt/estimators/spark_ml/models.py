"""These `pyspark.ml` models score a DataFrame on its executors."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.ml import Model
from pyspark.ml.functions import array_to_vector
from pyspark.ml.linalg import DenseVector
from pyspark.ml.param.shared import (
    HasFeaturesCol,
    HasPredictionCol,
    HasProbabilityCol,
    HasRawPredictionCol,
)
from pyspark.ml.util import (
    DefaultParamsReader,
    DefaultParamsWriter,
    MLReadable,
    MLReader,
    MLWritable,
    MLWriter,
)
from pyspark.sql import functions, types

from hpcopt.backends.spark.sources.frames import NAME, require_classic, vector_column
from hpcopt.backends.spark.sources.tables import wall_clock
from hpcopt.backends.spark.sources.vectors import matrix_of
from hpcopt.errors import InputError
from hpcopt.io.options import LabelRule, ReadOptions
from hpcopt.io.rows import Rows
from hpcopt.io.tables.frames import TableInMemory
from hpcopt.io.words.keys import key
from hpcopt.matrices.sparse import BadRow
from hpcopt.model_files import load_model
from hpcopt.parallel.threads import Threads
from hpcopt.supervised.predictor import Predictor

_INPUT = "_hpcopt_input"  # a column that exists only while the rows are scored
_FILE_CHUNK = 1 << 26  # bytes of a saved model in one row


class SparkModel(
    Model,
    HasFeaturesCol,
    HasPredictionCol,
    HasProbabilityCol,
    HasRawPredictionCol,
    MLReadable,
    MLWritable,
):
    """This is an hpcopt model as a stage of a Spark pipeline, which scores on the executors.

    Parameters
    ----------
    model : linear model or network
        From `load_model` or `fit_dataframe`.

    Attributes
    ----------
    model : linear model or network
        The same.

    Examples
    --------
    >>> from hpcopt import Ridge, SparkModel, load_model
    >>> from pyspark.sql import SparkSession
    >>> spark = SparkSession.builder.master("local[2]").getOrCreate()
    >>> Ridge(alpha=0).fit([[0], [1]], [1, 3]).save("line.h5")
    >>> frame = spark.createDataFrame([([2.0],)], ["features"])
    >>> round(SparkModel(load_model("line.h5")).transform(frame).first().prediction, 3)
    5.0
    """

    def __init__(self, model: Predictor | None = None) -> None:
        super().__init__()
        self.model: Any = model

    @property
    def coefficients(self) -> DenseVector:
        """The weights of a linear model's first output, as MLlib gives them."""
        return DenseVector(self.model.coef_[0])

    @property
    def intercept(self) -> float:
        return float(self.model.intercepts[0])

    def write(self) -> MLWriter:
        return _Writer(self)

    @classmethod
    def read(cls) -> MLReader:
        return _Reader()

    def _transform(self, frame: Any) -> Any:
        require_classic(frame)
        model, has_words = self.model, isinstance((self.model.labels or [0])[0], str)
        outputs = {self.getPredictionCol(): types.StringType() if has_words else types.DoubleType()}
        vectors = [self.getRawPredictionCol()] if model.labels else []
        if model.has_probabilities:
            vectors.append(self.getProbabilityCol())
        if model.labels is None and model.outputs > 1:
            raise InputError("a model of several targets cannot fill one column of predictions.")
        added = [types.StructField(name, kind) for name, kind in outputs.items()]
        added += [types.StructField(name, types.ArrayType(types.DoubleType())) for name in vectors]
        if taken := {field.name for field in added} & {*frame.columns}:
            raise InputError(f"{NAME}: already has a column {taken.pop()!r}.")

        shared = frame.sparkSession.sparkContext.broadcast(model)
        scored = frame.withColumn(_INPUT, self._input(frame)).mapInArrow(
            partial(_scored_batches, shared, [field.name for field in added]),
            types.StructType([*frame.schema, *added]),
        )
        return scored.withColumns({name: array_to_vector(functions.col(name)) for name in vectors})

    def _input(self, frame: Any) -> Any:
        """Return the features as one column: a vector, or a structure of the raw columns."""
        if not (encoding := self.model.encoding):
            return vector_column(frame, self.getFeaturesCol())
        spelled = {key(name): name for name in frame.columns}
        return functions.struct(
            *(
                wall_clock(frame, spelled.get(key(name), name)).alias(name)
                for name in encoding.sources
            )
        )


def _scored_batches(shared: Any, names: list[str], batches: Iterable[Any]) -> Iterator[Any]:
    """Yield each batch with its predictions, and any scores and probabilities, under `names`."""
    model: Predictor = shared.value
    for batch in filter(len, batches):
        try:
            scores = np.concatenate([*map(model.scores, _blocks(model, batch[_INPUT]))])
        except BadRow as bad:
            raise InputError(f"{NAME}: {bad}") from None
        if model.labels is None:
            added = [pa.array(model.values(scores))]
        else:
            tables = [np.column_stack([-scores, scores]) if scores.ndim == 1 else scores]
            tables += [np.exp(model.log_probabilities(scores))] if model.has_probabilities else []
            added = [pa.array(np.array(model.labels)[model.choices(scores)]), *map(_lists, tables)]
        own = batch.drop_columns([_INPUT])
        yield pa.record_batch([*own.columns, *added], [*own.schema.names, *names])


def _blocks(model: Predictor, column: pa.Array) -> list[Rows]:
    if model.encoding:
        table = pa.Table.from_struct_array(column)
        return TableInMemory(table, ReadOptions(LabelRule.OPTIONAL), NAME).encoded(
            model.encoding, False, Threads()
        )
    return [
        Rows.of(features, range(1, size + 1), np.zeros(rows.stop - rows.start))
        for rows, features, size in matrix_of("features", column)
    ]


def _lists(table: np.ndarray) -> pa.Array:
    offsets = np.arange(0, table.size + 1, table.shape[1], dtype=np.int32)
    return pa.ListArray.from_arrays(offsets, table.ravel())


class _Writer(MLWriter):
    """This saves the parameters as Spark does, and the model's own file through Spark's writer."""

    def __init__(self, stage: SparkModel) -> None:
        super().__init__()
        self.stage = stage

    def saveImpl(self, path: str) -> None:
        DefaultParamsWriter.saveMetadata(self.stage, path, self.sparkSession)
        with tempfile.TemporaryDirectory() as folder:
            self.stage.model.save(local := os.path.join(folder, "model.h5"))
            with open(local, "rb") as file:
                chunks = list(enumerate(iter(lambda: file.read(_FILE_CHUNK), b"")))
        rows = self.sparkSession.createDataFrame(chunks, "place int, bytes binary")
        rows.coalesce(1).write.parquet(os.path.join(path, "data"))


class _Reader(MLReader):
    def load(self, path: str) -> SparkModel:
        chunks = sorted(self.sparkSession.read.parquet(os.path.join(path, "data")).collect())
        with tempfile.TemporaryDirectory() as folder:
            with open(local := os.path.join(folder, "model.h5"), "wb") as file:
                file.writelines(chunk.bytes for chunk in chunks)
            model = load_model(local)
        assert isinstance(model, Predictor)
        stage, metadata = (
            SparkModel(model),
            DefaultParamsReader.loadMetadata(path, self.sparkSession),
        )
        stage._resetUid(metadata["uid"])
        DefaultParamsReader.getAndSetParams(stage, metadata)
        return stage
