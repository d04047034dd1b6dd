"""This module reads one part of the rows in a process that hears nothing of the others.

That is how Spark's executors read. A table whose features depend on its rows is read twice: a
survey of each part finds its categories, and the driver merges those into the plan.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, cast

from hpcopt.io.files.schedule import Notes, read_alone
from hpcopt.io.options import ReadOptions
from hpcopt.io.reading import Reader
from hpcopt.io.rows import Rows
from hpcopt.io.tables.encoding import Encoding
from hpcopt.io.tables.merging import merge_in_order
from hpcopt.io.words.vocabulary import Vocabulary
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Threads, Workers

if TYPE_CHECKING:
    from hpcopt.io.tables.table import TableFile


class Survey(NamedTuple):
    """These are the categories, labels and warnings that one part has."""

    encoding: Encoding
    notes: Notes


class Plan(NamedTuple):
    """This is all that the parts must agree on. It can be pickled."""

    options: ReadOptions
    origin: str | None  # what has fixed the features, if something has
    encoding: Encoding | None
    needs_survey: bool = False

    def merged(self, surveys: Sequence[Survey], source: str) -> Plan:
        """Return the plan with what all parts' surveys have found, and give their warnings."""
        Notes.give([found.notes for found in surveys])
        encoding = merge_in_order([found.encoding for found in surveys], source)
        return self._replace(encoding=encoding, needs_survey=False)


def plan_reading(paths: Sequence[str], options: ReadOptions) -> Plan:
    """Plan to read with the features of the first file."""
    reader = _reader(Plan(options, None, None))
    first = reader.settle_features(paths)
    if not (first and reader.encoding and reader.is_learning):
        return Plan(options, reader.origin, reader.encoding)
    from hpcopt.io.tables.binding import bind, has_word_labels  # PyArrow is slow to import.

    table = cast("TableFile", first)
    label = bind(table, reader.encoding, is_learning=True).label
    needs_survey = reader.encoding.is_one_hot or has_word_labels(table, label)
    notes = Notes()
    notes.take_from(table)
    Notes.give([notes])
    return Plan(options, None, reader.encoding, needs_survey)


def survey(plan: Plan, paths: Sequence[str], number: int, count: int) -> Survey:
    """Read one of `count` parts in bounded memory, to learn its categories and labels."""
    assert plan.encoding
    encoding, notes = replace(plan.encoding, values=Vocabulary.of(), labels=[]), Notes()
    for _ in read_alone(paths, _reader(plan._replace(encoding=encoding)), number, count, notes):
        pass
    return Survey(encoding, notes)


def read_part(
    plan: Plan, paths: Sequence[str], number: int, count: int, notes: Notes | None = None
) -> list[Rows]:
    """Return one of `count` consecutive runs of the rows, and add its warnings to `notes`."""
    assert not plan.needs_survey
    return list(read_alone(paths, _reader(plan), number, count, notes or Notes()))


def _reader(plan: Plan) -> Reader:
    return Reader(Workers(Communicator(), Threads()), plan.options).like(plan.origin, plan.encoding)
