"""This module reads Parquet. Each rank decodes its own row groups, and only the columns in use."""

from __future__ import annotations

import bisect
import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa
import pyarrow.parquet as pq

from hpcopt.errors import InputError
from hpcopt.io.tables import arrow
from hpcopt.io.tables.typed import TypedTable

_BATCH_BYTES, _MOST_BATCH_BYTES = 8 << 20, 64 << 20
_PROBE_ROWS = 256  # These are read first, to see how long a row is.


class ParquetFile(TypedTable):
    """This is a Parquet file."""

    def describe(self) -> tuple[pa.Schema, int]:
        with self._opened() as file:
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            self._starts = [0, *itertools.accumulate(group.num_rows for group in groups)]
            return file.schema_arrow, self._starts[-1]

    def row_near(self, row: int) -> int:
        """Reading from inside a row group decodes its earlier rows too, so prefer a group's end."""
        after = min(bisect.bisect_right(self._starts, row), len(self._starts) - 1)
        start, stop = self._starts[after - 1 : after + 1]
        nearest = start if row - start < stop - row else stop
        return nearest if 8 * abs(nearest - row) <= stop - start else row

    def batches(self, columns: list[str], start: int, stop: int) -> Iterator[pa.RecordBatch]:
        first = bisect.bisect_right(self._starts, start) - 1
        groups = list(range(first, bisect.bisect_left(self._starts, stop)))
        with self._opened() as file:

            def read(rows: int) -> Iterator[pa.RecordBatch]:
                return file.iter_batches(rows, groups, columns, use_threads=False)

            row, size = self._starts[first], _PROBE_ROWS
            if stop - row > size:
                size = min(stop - row, _batch_rows(next(read(_PROBE_ROWS))))
            for batch in read(size):
                if row + batch.num_rows > start:
                    yield batch[max(0, start - row) : stop - row]
                row += batch.num_rows
                if row >= stop:
                    return

    @contextmanager
    def _opened(self) -> Iterator[pq.ParquetFile]:
        try:
            # Arrow takes a name that is not UTF-8 only as bytes.
            with pa.OSFile(os.fsencode(self.path)) as source:
                yield pq.ParquetFile(
                    source, pre_buffer=False, buffer_size=1 << 16, page_checksum_verification=True
                )
        except (pa.ArrowException, OSError, UnicodeError) as error:
            cause = str(error).splitlines()[0]
            raise InputError(
                f"{self.name}: this Parquet file is damaged or truncated: {cause}"
            ) from None


def _batch_rows(probe: pa.RecordBatch) -> int:
    """Return how many such rows make a batch. A wide table gets enough to repay each column."""
    size = sum(max(8 * len(column), arrow.plain(column).nbytes) for column in probe.columns)
    wanted = min(max(_BATCH_BYTES, 8192 * probe.num_columns), _MOST_BATCH_BYTES)
    return max(1, wanted * probe.num_rows // max(size, 8 * probe.num_rows, 1))
