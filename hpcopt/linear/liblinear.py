"""This module reads and writes LIBLINEAR's models, where a positive score means the first label."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from hpcopt.errors import InputError
from hpcopt.io.labels import Label, listed, spell
from hpcopt.io.output import replacing
from hpcopt.io.text.streams import TextStream
from hpcopt.linear.losses.registry import LOSSES
from hpcopt.parallel.shares import Share

T = TypeVar("T")

MAX_FEATURES = 200_000_000  # The format has a line for each, used or not.
_LINES_AT_ONCE = 1 << 16
_BYTES_AT_ONCE, _LONGEST_HEADER = 1 << 18, 1 << 22


class SolverType(NamedTuple):
    """A solver type is LIBLINEAR's name for a loss and a penalty."""

    name: str
    loss: str
    l1_ratio: float = 0.0
    is_solved: bool = True  # If not, hpcopt only reads its models.

    @property
    def is_dual(self) -> bool:
        return self.name.endswith("DUAL")


SOLVER_TYPES = {
    0: SolverType("L2R_LR", "logistic"),
    2: SolverType("L2R_L2LOSS_SVC", "squared-hinge"),
    1: SolverType("L2R_L2LOSS_SVC_DUAL", "squared-hinge"),
    3: SolverType("L2R_L1LOSS_SVC_DUAL", "hinge"),
    4: SolverType("MCSVM_CS", "hinge", is_solved=False),
    5: SolverType("L1R_L2LOSS_SVC", "squared-hinge", 1.0),
    6: SolverType("L1R_LR", "logistic", 1.0),
    7: SolverType("L2R_LR_DUAL", "logistic"),
    11: SolverType("L2R_L2LOSS_SVR", "squared-epsilon-insensitive"),
    12: SolverType("L2R_L2LOSS_SVR_DUAL", "squared-epsilon-insensitive"),
    13: SolverType("L2R_L1LOSS_SVR_DUAL", "squared-epsilon-insensitive", is_solved=False),
    21: SolverType("ONECLASS_SVM", "", is_solved=False),
}


class LiblinearModel(NamedTuple):
    """This is the content of a model file, with the labels in hpcopt's order."""

    solver_type: SolverType
    labels: list[Label] | None
    features: int
    ids: np.ndarray  # of the features in use or a run of them, which count from 1
    weights: np.ndarray  # by output and id
    intercepts: np.ndarray


def check_fits_liblinear(
    path: str | os.PathLike[str],
    labels: Sequence[Label] | None,
    index_base: int,
    features: int,
    from_table: bool,
) -> None:
    """Refuse a model that LIBLINEAR's format cannot hold."""
    if from_table:
        cause = "cannot remember how a table's columns became features"
    elif labels and any(isinstance(x, str) or x != int(x) or abs(x) >= 2**31 for x in labels):
        cause = f"needs whole numbers as labels, and these are {listed(labels)}"
    elif index_base == 0:
        cause = "counts features from 1, and this data has a feature 0"
    elif features > MAX_FEATURES:
        cause = f"would need a line for each of {features:,} features"
    else:
        return
    raise InputError(f"{path}: LIBLINEAR's model format {cause}. Use a name that ends in .h5.")


def require_plain_scores(path: str | os.PathLike[str], link: str, has_offsets: bool) -> None:
    """Refuse a model whose prediction is more than a sum of weighted features."""
    if link != "identity" or has_offsets:
        raise InputError(
            f"{path}: LIBLINEAR's model format has no log link and no offset. "
            "Use a name that ends in .h5."
        )


def write_liblinear(
    path: str | os.PathLike[str], runs: Iterator[LiblinearModel], bias: float | None
) -> None:
    """Write a model, given its runs of ids in order.

    Its intercepts become the weights of a feature whose value is `bias`.
    """
    model = next(runs)
    bias = bias or (1 if model.intercepts.any() else -1)
    labels = in_liblinear_order(model.labels or [])
    header = [f"solver_type {model.solver_type.name}", f"nr_class {max(2, len(labels))}"]
    if labels:
        header.append(f"label {' '.join(map(spell, labels))}")
    header += [f"nr_feature {model.features}", f"bias {bias:.17g}", "w", ""]
    with replacing(path) as file:
        file.write("\n".join(header).encode())
        first = 1
        for run in itertools.chain([model], runs):
            stop = int(run.ids[-1]) + 1 if run.ids.size else first
            file.writelines(map(_lines, _tables(run, first, stop)))
            first = stop
        file.writelines(map(_lines, _tables(model, first, model.features + 1)))
        if bias > 0:
            file.write(_lines(model.intercepts[None] / bias))


def _tables(model: LiblinearModel, first: int, stop: int) -> Iterator[np.ndarray]:
    """Yield the weights of these features, used or not, in short tables by feature and output."""
    for start in range(first, stop, _LINES_AT_ONCE):
        table = np.zeros((min(_LINES_AT_ONCE, stop - start), len(model.weights)))
        some = slice(*np.searchsorted(model.ids, np.array([start, start + len(table)], "u4")))
        table[model.ids[some] - np.uint32(start)] = model.weights[:, some].T
        yield table


def _lines(table: np.ndarray) -> bytes:
    line = "%.17g " * table.shape[1] + "\n"
    return (line * len(table) % tuple(table.ravel().tolist())).encode()


def in_liblinear_order(items: Sequence[T]) -> list[T]:
    """Put the positive of two classes first, so that a score of 0 predicts the same label."""
    return list(items[::-1] if len(items) == 2 else items)


def solver_type_for(loss: str, classifies: bool, l1_ratio: float | None) -> SolverType:
    """Return the type under which LIBLINEAR predicts as a model with this loss does."""
    if not classifies:
        loss = SOLVER_TYPES[11].loss
    fitting = [kind for kind in SOLVER_TYPES.values() if kind.loss == loss] or [SOLVER_TYPES[2]]
    return max(fitting, key=lambda kind: kind.l1_ratio == l1_ratio)


def read_liblinear(path: str | os.PathLike[str], share: Share = Share()) -> LiblinearModel:
    """Read a model file, or a share of a wide one, and refuse one that is damaged."""
    stream = TextStream(os.fspath(path))
    if not stream.head.lstrip().startswith(b"solver_type"):
        raise InputError(f"{path}: is not a model, in hpcopt's format or in LIBLINEAR's.")
    try:
        return _parse(_words(stream.chunks), share)
    except InputError:
        raise
    except KeyError as missing:
        raise InputError(f"{path}: this LIBLINEAR model is damaged: it has no {missing}.") from None
    except (ValueError, IndexError) as error:
        raise InputError(f"{path}: this LIBLINEAR model cannot be read: {error}.") from None


def _parse(later: Iterator[list[bytes]], share: Share) -> LiblinearModel:
    words: list[bytes] = []
    for some in itertools.islice(later, _LONGEST_HEADER // _BYTES_AT_ONCE):
        words += some
        if b"w" in some:
            break
    if b"w" not in words:
        raise KeyError("w")
    end = words.index(b"w")
    header = [word.decode("ascii", "replace") for word in words[:end]]
    after = {word: header[place + 1 :] for place, word in enumerate(header)}
    solver, features, bias = after["solver_type"][0], after["nr_feature"][0], after["bias"][0]
    kind = next((kind for kind in SOLVER_TYPES.values() if kind.name == solver), None)
    if not (kind and kind.loss):
        raise ValueError(f"the solver type {solver} is not supported")
    classes, width, has_bias = int(after["nr_class"][0]), int(features), float(bias) >= 0
    if classes < 2:
        raise ValueError("it has only one class")
    outputs = classes if classes > 2 or solver == "MCSVM_CS" else 1
    run, expected = share.if_wide(width).run(width), (width + has_bias) * outputs
    spans = [slice(run.start * outputs, run.stop * outputs), slice(width * outputs, expected)]
    found, (own, last) = _numbers(itertools.chain([words[end + 1 :]], later), spans)
    if width < 0 or found != expected or not (np.isfinite(own).all() and np.isfinite(last).all()):
        raise ValueError(f"it is truncated or damaged, with {found} of {expected} weights")
    table, biases = (a.reshape(-1, outputs).T[: classes if classes > 2 else 1] for a in (own, last))
    labels: list[Label] | None = None
    if LOSSES[kind.loss].classifies:
        labels = in_liblinear_order([float(after["label"][k]) for k in range(classes)])
    used = np.flatnonzero(table.any(axis=0))
    ids, intercepts = (
        (1 + run.start + used).astype(np.uint32),
        biases.sum(axis=1) * abs(float(bias)),
    )
    return LiblinearModel(kind, labels, width, ids, table[:, used], intercepts)


def _words(chunks: Iterator[bytes]) -> Iterator[list[bytes]]:
    """Yield the words of a text, a few thousand at a time."""
    rest = b""
    for chunk in chunks:
        for start in range(0, len(chunk), _BYTES_AT_ONCE):
            text = rest + chunk[start : start + _BYTES_AT_ONCE]
            words = text.split()
            rest = b"" if text[-1:].isspace() else words.pop()
            if len(rest) > _BYTES_AT_ONCE:
                raise ValueError("it has a word that is no number")
            yield words
    yield rest.split()


def _numbers(lists: Iterator[list[bytes]], spans: list[slice]) -> tuple[int, list[np.ndarray]]:
    """Return how many words there are, and those in each span as numbers."""
    count, parts = 0, [[np.empty(0)] for _ in spans]
    for words in lists:
        for span, own in zip(spans, parts, strict=True):
            if some := words[max(0, span.start - count) : max(0, span.stop - count)]:
                own.append(np.array(some).astype(np.float64))
        count += len(words)
    return count, [np.concatenate(own) for own in parts]
