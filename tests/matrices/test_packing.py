import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hpcopt.matrices import packing_kernels
from hpcopt.matrices.column_index import ColumnIndex
from hpcopt.matrices.values import Values


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False) | st.floats(-9, 9), min_size=1))
def test_split_values_come_back_bit_for_bit(numbers):
    values = np.array(numbers)
    assert Values(values, split=True).like(values).tobytes() == values.tobytes()


@given(st.sets(st.integers(0, 2**32 - 1) | st.integers(0, 50)), st.lists(st.integers(0, 2**32 - 1)))
def test_column_index_finds_what_a_dict_finds(ids, others):
    places = {feature: place for place, feature in enumerate(ids)}
    queries = [*ids, *others, *range(52)]
    found = ColumnIndex(np.array(list(ids), np.uint32)).find(np.array(queries, np.uint32))
    assert found.tolist() == [places.get(query, len(ids)) for query in queries]


@given(st.lists(st.lists(st.integers(0, 5), max_size=3), max_size=5))
def test_rows_ascend_only_if_each_does(rows):
    offsets = np.cumsum([0, *map(len, rows)]).astype(np.uint32)
    indices = np.array([index for row in rows for index in row], np.uint32)
    assert packing_kernels.rows_ascend(offsets, indices) == all(
        row == sorted(set(row)) for row in rows
    )


@given(st.lists(st.floats() | st.sampled_from([0.0, -0.0, 1.0]), max_size=40))
def test_special_values_are_counted(numbers):
    not_finite = np.count_nonzero(~np.isfinite(numbers))
    expected = numbers.count(0), numbers.count(1), not_finite
    assert packing_kernels.count_special(np.array(numbers)) == expected
