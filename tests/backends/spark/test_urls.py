"""Files behind a URL come through Spark's own reader, and give what their folder gives."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from building import workers_of
from sparking import backend_of, load, numbered_rows
from support import INPUTS, refusal

from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.errors import InputError
from hpcopt.io.options import LabelRule, ReadOptions


def url_of(name):
    return f"file://{Path(name).absolute()}"


def write_days():
    """Hive's folders, with parts of three formats, an empty part and Spark's own marker."""
    rng = np.random.default_rng(0)
    for day in 2, 10, 1:
        folder = Path(f"my logs/day={day}")
        folder.mkdir(parents=True)
        towns = [f"town\n{k}" for k in rng.integers(3 + day, size=30)]
        frame = pd.DataFrame({"size": rng.random(30), "town": towns, "label": np.arange(30) % 2})
        frame[:0].to_csv(folder / "part-0.csv", index=False)
        frame.to_csv(folder / "part-1.csv", index=False)
        frame.to_parquet(folder / "part-2.parquet")
        (folder / "part-3.csv.gz").write_bytes(gzip.compress(frame.to_csv(index=False).encode()))
    Path("my logs/_SUCCESS").write_text("done")


@pytest.mark.parametrize("source", ["my logs", "my logs/day=1*", INPUTS / "clean.svm"], ids=str)
def test_a_url_has_the_rows_and_columns_of_its_folder(spark, source):
    write_days()
    local, fetched = MpiBackend(workers_of()).load(str(source)), load(spark, url_of(source), 3)
    assert numbered_rows(fetched) == numbered_rows(local)
    if local.encoding:
        assert "day" in fetched.encoding.numbers
        assert fetched.encoding.gives_the_features_of(local.encoding)


def test_ratings_come_through_a_url(spark):
    Path("stars.csv").write_text(
        "user,item,rating\n" + "".join(f"{k},{k % 3},4\n" for k in range(9))
    )
    reading = ReadOptions(LabelRule.NUMBER)
    ratings, _ = backend_of(spark).load_ratings(url_of("stars.csv"), reading, False, None)
    assert (ratings.size, ratings.mean, [*map(len, ratings.index.ids)]) == (9, 4, [9, 3])
    ratings.shards.close()


def test_a_fault_is_named_by_its_url(spark):
    with pytest.raises(InputError, match=r"^file:/\S+/bad-nan.svm, line \d+: "):
        load(spark, url_of(INPUTS / "bad-nan.svm"))
    with pytest.raises(InputError, match="does not exist"):
        load(spark, url_of("nothing"))
    with open("huge.svm", "wb") as file:
        file.truncate(2**31)
    with pytest.raises(InputError, match="over 2 GiB"):
        load(spark, url_of("huge.svm"))
    assert "only --backend spark" in refusal("train", url_of(INPUTS / "clean.svm"))
