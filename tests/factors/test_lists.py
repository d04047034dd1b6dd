"""Lists of items and neighbours, against a full sort of NumPy's scores."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.metrics import ndcg_score
from sklearn.metrics.pairwise import cosine_similarity

import hpcopt

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
USERS, ITEMS = 150, 2500  # more items than one tile of scores has


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    tastes = rng.normal(size=(USERS, 2)) @ rng.normal(size=(2, ITEMS))
    is_seen = (tastes + rng.normal(size=tastes.shape) > 2.5) | np.eye(USERS, ITEMS, dtype=bool)
    is_seen[np.arange(ITEMS) % USERS, np.arange(ITEMS)] = True
    return sp.csr_matrix(is_seen * rng.integers(1, 6, is_seen.shape), dtype=float)


def fitted(table, **settings):
    settings = {"factors": 3, "implicit": True, "max_iter": 10} | settings
    return hpcopt.MatrixFactorization(**settings).fit(table)


def all_scores(model):
    products = model.user_factors @ model.item_factors.T
    return products + model.user_biases[:, None] + model.item_biases + model.mean


@pytest.mark.parametrize("settings", [{}, {"factors": 2, "implicit": False, "biases": True}])
@pytest.mark.parametrize("top", [1, 10, 3000])
def test_all_lists_are_the_best_unseen_items_in_order(counts, settings, top):
    estimator = fitted(counts, keep_seen=True, **settings)
    scores = np.where(counts.toarray() > 0, -np.inf, all_scores(estimator.model_))
    expected = -np.sort(-scores)[:, :top]
    lists = estimator.recommend_many(top=top, n_jobs=2)
    users, ranks = np.nonzero(np.isfinite(expected))
    assert np.array_equal(lists.user, users) and np.array_equal(lists.rank, ranks + 1)
    np.testing.assert_allclose(lists.score, expected[users, ranks], atol=1e-6)
    np.testing.assert_allclose(lists.score, scores[lists.user, lists.item], atol=1e-6)


def test_a_list_keeps_to_the_candidates_and_leaves_out_the_excluded(counts):
    estimator = fitted(counts)
    found = estimator.recommend(3, 50, candidates=[5, 6, 7, 99999], exclude=[6], include_seen=True)
    scores = all_scores(estimator.model_)[3]
    assert [item for item, _ in found] == sorted([5, 7], key=lambda item: -scores[item])
    with pytest.raises(ValueError, match="none of the candidate"):
        estimator.recommend(3, candidates=["unheard of"], include_seen=True)


@pytest.mark.parametrize("form", ["list", "dict", "Series", "sparse row", "frame"])
def test_rated_items_are_left_out_in_any_form(counts, form):
    row = counts[4]
    series = pd.Series(row.data, row.indices, name="rating")
    rated = {
        "list": row.indices.tolist(),
        "dict": series.to_dict(),
        "Series": series,
        "sparse row": row,
        "frame": pd.DataFrame({"rating": row.data, "item": row.indices, "user": 4}),
    }[form]
    listed = {item for item, _ in fitted(counts).recommend(4, ITEMS, rated)}
    assert listed == set(range(ITEMS)) - set(row.indices)


def test_many_users_take_the_whole_matrix_or_their_rows(counts):
    estimator, users = fitted(counts), [9, 2]
    alone = [item for user in users for item, _ in estimator.recommend(user, 5, counts[user])]
    for rated in counts, counts[users]:
        assert estimator.recommend_many(users, 5, rated).item.tolist() == alone


def test_a_list_that_may_hold_seen_items_says_so_and_a_file_keeps_them(counts):
    with pytest.warns(UserWarning, match="already seen"):
        fitted(counts).recommend(0)
    fitted(counts, keep_seen=True).save("model.h5")
    listed = {item for item, _ in hpcopt.load_model("model.h5").recommend(0, ITEMS)}
    assert listed == set(range(ITEMS)) - set(counts[0].indices)


@pytest.mark.parametrize("side", ["item", "user"])
def test_neighbours_are_the_others_with_the_largest_cosines(counts, side):
    model = fitted(counts).model_
    cosines = cosine_similarity(getattr(model, f"{side}_factors"))[7]
    others, scores = zip(*getattr(model, f"similar_{side}s")(7, top=5), strict=True)
    assert 7 not in others
    np.testing.assert_allclose(scores, -np.sort(-np.delete(cosines, 7))[:5], atol=1e-6)
    np.testing.assert_allclose(scores, cosines[list(others)], atol=1e-6)


def test_the_score_of_an_implicit_model_is_scikit_learns_ndcg(counts):
    entries = counts.tocoo()
    is_held = (np.arange(counts.nnz) % 5 == 0) & (entries.row != entries.col % USERS)
    train, test = (
        sp.csr_matrix((entries.data[part], (entries.row[part], entries.col[part])), counts.shape)
        for part in (~is_held, is_held)
    )
    estimator, is_judged = fitted(train), test.getnnz(axis=1) > 0

    def ndcg(scores):
        unseen = np.where(train.toarray() > 0, -1e9, scores)
        return ndcg_score(test.toarray()[is_judged] > 0, unseen[is_judged], k=10)

    assert estimator.score(test) == pytest.approx(ndcg(all_scores(estimator.model_)), abs=1e-6)
    popularity = train.getnnz(axis=0) - np.arange(ITEMS) / ITEMS  # Ties go to the first item.
    assert estimator.ranking_metrics(test)["popularity_ndcg_at_10"] == pytest.approx(
        ndcg(popularity)
    )


def test_named_columns_are_found_in_any_order_and_a_missing_id_is_refused(counts):
    entries = counts.tocoo()
    frame = pd.DataFrame({"n": entries.data, "when": 1, "song": entries.col, "who": entries.row})
    names = {"user_column": "who", "item_column": "song", "rating_column": "n"}
    assert fitted(frame, **names).objective_ == pytest.approx(fitted(counts).objective_)
    for column, role in ("who", "user"), ("song", "item"):
        for blank in np.nan, None, pd.NA, "":
            faulty = frame.astype({column: object})
            faulty.loc[5, column] = blank
            with pytest.raises(ValueError, match=role):
                fitted(faulty, **names)


def test_new_users_and_items_are_folded_in_or_start_a_warm_fit(counts):
    estimator = fitted(counts[:140, :2400], warm_start=True, keep_seen=True)
    before = estimator.model_
    after = estimator.extend(counts).model_
    assert (len(after.user_ids), len(after.item_ids)) == (USERS, ITEMS)
    assert np.array_equal(after.user_factors[: len(before.user_ids)], before.user_factors)
    row, place = counts[145], after.user_ids.tolist().index(145)
    # The normal equations of the implicit objective, with the items fixed.
    items, seen = after.item_factors, row.toarray()[0, after.item_ids]
    weighted = items.T * (1 + seen)
    expected = np.linalg.solve(weighted @ items + 0.1 * row.nnz * np.eye(3), weighted @ (seen > 0))
    np.testing.assert_allclose(after.user_factors[place], expected, atol=1e-6)
    assert not {item for item, _ in after.recommend(145, ITEMS)} & set(row.indices)
    warm = estimator.set_params(max_iter=1).fit(counts).objective_
    assert warm < fitted(counts, max_iter=1).objective_
