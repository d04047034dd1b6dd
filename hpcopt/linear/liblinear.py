"""This module reads and writes LIBLINEAR's models, where a positive score means the first label."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from hpcopt.errors import InputError
from hpcopt.io.labels import Label, listed, spell
from hpcopt.io.output import replacing
from hpcopt.io.text.streams import TextStream
from hpcopt.linear.losses.registry import LOSSES

T = TypeVar("T")

MAX_FEATURES = 200_000_000  # The format has a line for each, used or not.
_LINES_AT_ONCE = 1 << 16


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
    weights: np.ndarray  # by output and feature, from feature 1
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
    path: str | os.PathLike[str], model: LiblinearModel, bias: float | None
) -> None:
    """Write a model. Its intercepts become the weights of a feature whose value is `bias`."""
    weights = model.weights.T
    bias = bias or (1 if model.intercepts.any() else -1)
    if bias > 0:
        weights = np.vstack([weights, model.intercepts / bias])
    labels = in_liblinear_order(model.labels or [])
    header = [f"solver_type {model.solver_type.name}", f"nr_class {max(2, len(labels))}"]
    if labels:
        header.append(f"label {' '.join(map(spell, labels))}")
    header += [f"nr_feature {model.weights.shape[1]}", f"bias {bias:.17g}", "w", ""]
    line = "%.17g " * weights.shape[1] + "\n"
    with replacing(path) as file:
        file.write("\n".join(header).encode())
        for start in range(0, len(weights), _LINES_AT_ONCE):
            some = weights[start : start + _LINES_AT_ONCE]
            file.write((line * len(some) % tuple(some.ravel().tolist())).encode())


def in_liblinear_order(items: Sequence[T]) -> list[T]:
    """Put the positive of two classes first, so that a score of 0 predicts the same label."""
    return list(items[::-1] if len(items) == 2 else items)


def solver_type_for(loss: str, classifies: bool, l1_ratio: float | None) -> SolverType:
    """Return the type under which LIBLINEAR predicts as a model with this loss does."""
    if not classifies:
        loss = SOLVER_TYPES[11].loss
    fitting = [kind for kind in SOLVER_TYPES.values() if kind.loss == loss] or [SOLVER_TYPES[2]]
    return max(fitting, key=lambda kind: kind.l1_ratio == l1_ratio)


def read_liblinear(path: str | os.PathLike[str]) -> LiblinearModel:
    """Read a model file, and refuse one that is damaged."""
    stream = TextStream(os.fspath(path))
    if not stream.head.lstrip().startswith(b"solver_type"):
        raise InputError(f"{path}: is not a model, in hpcopt's format or in LIBLINEAR's.")
    words = b"".join(stream.chunks).split()
    try:
        return _parse(words)
    except KeyError as missing:
        raise InputError(f"{path}: this LIBLINEAR model is damaged: it has no {missing}.") from None
    except (ValueError, IndexError) as error:
        raise InputError(f"{path}: this LIBLINEAR model cannot be read: {error}.") from None


def _parse(words: list[bytes]) -> LiblinearModel:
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
    numbers, expected = np.array(words[end + 1 :]).astype(np.float64), (width + has_bias) * outputs
    if width < 0 or numbers.size != expected or not np.isfinite(numbers).all():
        raise ValueError(f"it is truncated or damaged, with {numbers.size} of {expected} weights")
    table = numbers.reshape(-1, outputs).T[: classes if classes > 2 else 1]
    intercepts = table[:, width:].sum(axis=1) * abs(float(bias))
    labels: list[Label] | None = None
    if LOSSES[kind.loss].classifies:
        labels = in_liblinear_order([float(after["label"][k]) for k in range(classes)])
    return LiblinearModel(kind, labels, table[:, :width], intercepts)
