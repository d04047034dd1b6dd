"""This step scores rows as they are read, and names the first row that a model cannot score."""

from __future__ import annotations

from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.io.files.schedule import Step
from hpcopt.io.rows import Rows
from hpcopt.matrices.sparse import BadRow
from hpcopt.parallel.threads import Workers
from hpcopt.supervised.predictor import Predictor


class _Fault(NamedTuple):
    round: int
    rank: int
    row: int  # among that rank's rows of that round
    cause: str


class Scoring:
    """A row's number is known only once the ranks before it have read theirs, so a fault waits."""

    def __init__(self, model: Predictor, workers: Workers) -> None:
        self.model, self.workers = model, workers
        self._rows_by_round: Counter[int] = Counter()
        self._fault: _Fault | None = None

    def scored(self, step: Step) -> list[tuple[Rows, np.ndarray]]:
        """Return each block with its scores, up to this rank's first fault."""
        model = self.model.for_rows(step.blocks)
        results, scored = self.workers.threads.map(partial(_scores, model), step.blocks), []
        for block, result in zip(step.blocks, results, strict=True):
            if isinstance(result, BadRow):
                row = self._rows_by_round[step.round] + result.row
                fault = _Fault(step.round, self.workers.comm.rank, row, str(result))
                self._fault = self._fault or fault
            elif not self._fault:
                scored.append((block, result))
            self._rows_by_round[step.round] += len(block)
        return scored

    def raise_first_fault(self, source: str) -> None:
        """Refuse the first row that could not be scored, on all ranks, if there is one."""
        comm = self.workers.comm
        if first := min(filter(None, comm.gather(self._fault)), default=None):
            before = sum(
                rows
                for number, rows in self._rows_by_round.items()
                if (number, comm.rank) < (first.round, first.rank)
            )
            row = sum(comm.gather(before)) + first.row
            raise InputError(f"{source}, row {row + 1}: {first.cause}")


def _scores(model: Predictor, block: Rows) -> np.ndarray | BadRow:
    try:
        return model.scores(block)
    except BadRow as bad:
        return bad
