"""A sharded encoding leaves each rank one run of a wide table's categories and preparation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hpcopt.io.rows import Rows
from hpcopt.io.tables.encoding import Encoding
from hpcopt.io.tables.preparation import Preparation
from hpcopt.io.words.delivery import Delivery
from hpcopt.io.words.texts import Texts
from hpcopt.io.words.vocabulary import Vocabulary
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.ranges import Lookup, Ranges
from hpcopt.parallel.threads import Threads

Array = np.ndarray
_NO_LEVELS = Texts.of([]), np.empty(0, np.int32)


class Waiting(NamedTuple):
    """This is a batch whose rows wait for the features of its categories."""

    levels: tuple[Texts, Array]  # their keys and columns
    rows: Callable[[Array], Rows]


@dataclass(eq=False)
class ShardedEncoding(Encoding):
    """This is one rank's shard. Its methods are collective if they concern the categories."""

    comm: Communicator = field(default_factory=Communicator)
    start: int = 0  # the number of the first category in `values`
    total: int = 0  # of all ranks' categories
    named: dict[int, tuple[int, str]] = field(default_factory=dict)  # by `with_names`
    named_pools: dict[int, int] = field(default_factory=dict)
    is_sharded = True

    @staticmethod
    def of(own: Encoding, start: int, total: int) -> ShardedEncoding:
        """Return the shard that has these runs. It is yet to be put `on` its ranks."""
        return ShardedEncoding(**_fields_of(own), start=start, total=total)

    def on(self, comm: Communicator) -> ShardedEncoding:
        return replace(self, comm=comm)

    def whole(self) -> Encoding:
        join, texts = self.comm.concatenate, self.values.texts
        offsets = np.append(0, np.cumsum(join(texts.lengths)))
        values = Vocabulary(join(texts.data), offsets, join(self.values.columns))
        preparation = self.preparation and self.preparation.with_rows(join)
        return replace(Encoding(**_fields_of(self)), values=values, preparation=preparation)

    def with_names(self, features: Array) -> ShardedEncoding:
        numbers = features.astype(np.int64) - (1 + len(self.numbers))
        own = numbers[(numbers >= self.start) & (numbers < self.start + len(self.values))].tolist()
        shares = self.comm.gather({number: self.values[number - self.start] for number in own})
        named = {number: pair for share in shares for number, pair in share.items()}
        return replace(self, named=named, named_pools=self.count_pools())

    def category(self, number: int) -> tuple[int, str]:
        return self.named[number]

    @property
    def pools(self) -> dict[int, int]:
        return self.named_pools

    @property
    def n_categories(self) -> int:
        return self.total

    def columns_of(self, numbers: Array) -> Array:
        own = np.arange(self.start, self.start + len(self.values), dtype=np.uint32)
        return Lookup(Ranges(self.comm, own), numbers.astype(np.uint32)).fetch(self.values.columns)

    def preparation_for(self, features: Array) -> Preparation | None:
        if self.preparation is None:
            return None
        wanted = features[features > len(self.numbers)]
        lookup = Lookup(Ranges(self.comm, self.preparation.ids), wanted)
        return replace(self.preparation.with_rows(lookup.fetch), ids=wanted)

    def category_ids(self, keys: Texts, columns: Array) -> Array:
        assert self.hash_bits, "a shard finds categories only together with the other ranks"
        return super().category_ids(keys, columns)

    def encoded(self, blocks: Sequence[Rows | Waiting], threads: Threads) -> list[Rows]:
        """Return a step's blocks, once the ranks have looked up the categories that they await."""
        kept, kept_ids = self._directory
        levels = [block.levels if isinstance(block, Waiting) else _NO_LEVELS for block in blocks]
        keys, columns = zip(_NO_LEVELS, *levels, strict=True)
        asked = Delivery.to_keepers(self.comm, Texts.stack(keys), np.concatenate(columns))
        found = asked.answer(kept_ids[kept.find(asked.texts, asked.columns)])
        ids = np.split(found, np.cumsum([len(texts) for texts in keys[1:-1]], dtype=int))
        with self.comm.together():
            rows = threads.map(lambda k: _rows_of(blocks[k], ids[k]), range(len(blocks)))
        return [block for block in rows if len(block)]

    @cached_property
    def _directory(self) -> tuple[Vocabulary, Array]:
        """The categories that this rank keeps by their hashes, and their features, with a 0."""
        first = 1 + len(self.numbers) + self.start
        sent = Delivery.to_keepers(self.comm, self.values.texts, self.values.columns)
        ids = sent.along(np.arange(first, first + len(self.values), dtype=np.uint32))
        return Vocabulary(sent.texts.data, sent.texts.offsets, sent.columns), np.pad(ids, (0, 1))


def _rows_of(block: Rows | Waiting, ids: Array) -> Rows:
    return block.rows(ids) if isinstance(block, Waiting) else block


def _fields_of(encoding: Encoding) -> dict[str, Any]:
    return {entry.name: getattr(encoding, entry.name) for entry in fields(Encoding)}
