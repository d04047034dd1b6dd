"""`factorize` and `recommend` as a user runs them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import REFERENCE, command, needs_reference, refusal

import hpcopt


def plays():
    """Two groups of users, each of which plays mostly its own half of the songs."""
    rng = np.random.default_rng(0)
    chances = np.where(np.arange(60)[:, None] % 2 == np.arange(40) % 2, 0.6, 0.03)
    users, items = np.nonzero(rng.random(chances.shape) < chances)
    songs = np.array(["=1+1", *(f"song {number}" for number in range(1, 40))])
    frame = pd.DataFrame({"user": users, "item": songs[items], "count": 1 + items % 3})
    frame.to_csv("plays.csv", index=False)
    return frame


def factorize(*arguments, **options):
    done = command("factorize", "--json", "fit.json", *arguments, "model.h5", **options)
    return json.loads(Path("fit.json").read_text()), done.stderr


def test_ranks_stream_the_lists_that_python_gives_to_csv_and_parquet():
    frame = plays()
    factorize("--implicit", "--factors", 3, "--keep-seen", "plays.csv", ranks=2)
    expected = pd.DataFrame(hpcopt.load_model("model.h5").recommend_many(top=4)._asdict())
    assert len(expected) == 240 and expected.merge(frame).empty
    command("recommend", "model.h5", "--all-users", "--top", 4, "--output", "a.parquet", ranks=3)
    pd.testing.assert_frame_equal(pd.read_parquet("a.parquet"), expected, check_dtype=False)
    command("recommend", "model.h5", "--all-users", "--top", 4, "--output", "a.csv", ranks=2)
    assert "=1+1" in set(expected["item"])
    inert = expected.replace("=1+1", "'=1+1")
    pd.testing.assert_frame_equal(pd.read_csv("a.csv"), inert, check_dtype=False)


def test_filters_neighbours_and_the_warning_of_seen_items():
    plays()
    factorize("--implicit", "--factors", 3, "plays.csv")
    Path("some.txt").write_text("item_id\nsong 1\nsong 2\nsong 3\n")
    Path("never.txt").write_text("song 3\n")
    filters = "--candidates", "some.txt", "--exclude", "never.txt"
    done = command("recommend", "model.h5", "--user", 1, *filters)
    assert [line.split("\t")[0] for line in done.stdout.splitlines()] == ["song 1", "song 2"]
    assert "already seen" in done.stderr
    done = command("recommend", "model.h5", "--similar-items", "song 1", "--top", 5)
    assert [int(line.split()[1]) % 2 for line in done.stdout.splitlines()] == [1] * 5
    overwriting = "--all-users", "--ratings", "plays.csv", "--output", "plays.csv"
    assert "plays.csv" in refusal("recommend", "model.h5", *overwriting)


def test_the_search_refits_with_its_best_trial():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(150, 6)) @ rng.normal(size=(6, 80)) + rng.normal(0, 0.3, (150, 80))
    users, items = np.nonzero(rng.random(table.shape) < 0.6)
    frame = pd.DataFrame({"user": users, "item": items, "rating": table[users, items]})
    frame.to_csv("stars.csv", index=False)
    summary, _ = factorize("--search", "stars.csv", ranks=2)
    best = min(summary["search"], key=lambda trial: trial["rmse"])
    chosen = [t for t in summary["search"] if t["factors"] == summary["factors"]]
    assert summary["factors"] >= 8 and best["rmse"] < 0.4  # The noise is 0.3, and the rank 6.
    assert min(trial["rmse"] for trial in chosen) <= 1.002 * best["rmse"]
    assert hpcopt.load_model("model.h5").user_factors.shape == (150, summary["factors"])


@needs_reference
@pytest.mark.parametrize("is_implicit", [False, True])
def test_a_model_that_loses_to_popularity_names_the_cure(is_implicit):
    path = REFERENCE / "ratings/ml-latest-small/ratings.csv.gz"
    summary, said = factorize("--holdout", 0.2, *(["--implicit"] if is_implicit else []), path)
    wins = summary["test"]["ndcg_at_10"] > summary["test"]["popularity_ndcg_at_10"]
    assert wins == is_implicit and ("--implicit" in said) != is_implicit
