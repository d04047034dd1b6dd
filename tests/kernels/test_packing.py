import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hpcopt.data.columns import ColumnIndex
from hpcopt.data.matrices import Values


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
