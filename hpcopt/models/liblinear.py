"""LIBLINEAR's text format for models. There a positive score predicts the first label."""

from __future__ import annotations

import os
from collections.abc import Sequence

import numpy as np

from hpcopt.data.labels import Label, listed, spell
from hpcopt.data.output import replacing
from hpcopt.data.streams import TextStream
from hpcopt.errors import InputError
from hpcopt.models.linear import LinearModel

MAX_FEATURES = 200_000_000  # The format has a line for each, used or not.
_LINES_AT_ONCE = 1 << 16

_SOLVER_TYPES = {
    "logistic": ["L2R_LR", "L2R_LR_DUAL", "L1R_LR"],
    "squared-hinge": [
        "L2R_L2LOSS_SVC",
        "L2R_L2LOSS_SVC_DUAL",
        "L1R_L2LOSS_SVC",
        "L2R_L1LOSS_SVC_DUAL",
    ],
    "squared": ["L2R_L2LOSS_SVR", "L2R_L2LOSS_SVR_DUAL", "L2R_L1LOSS_SVR_DUAL"],
}


def check_fits_liblinear(
    path: str | os.PathLike[str],
    labels: Sequence[Label] | None,
    index_base: int,
    features: int,
    from_table: bool,
) -> None:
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


def write_liblinear(model: LinearModel, path: str | os.PathLike[str]) -> None:
    check_fits_liblinear(path, model.labels, model.index_base, model.features, bool(model.encoding))
    weights, has_bias = model.coef_[0], bool(model.intercepts.any())
    if has_bias:
        weights = np.append(weights, model.intercepts)
    header = [f"solver_type {_SOLVER_TYPES[model.loss][0]}", "nr_class 2"]
    if model.labels:
        # Positive first, so that a score of 0 predicts the same label on both sides.
        header.append(f"label {spell(model.labels[1])} {spell(model.labels[0])}")
    header += [f"nr_feature {model.features}", f"bias {1 if has_bias else -1}", "w", ""]
    with replacing(path) as file:
        file.write("\n".join(header).encode())
        for start in range(0, weights.size, _LINES_AT_ONCE):
            some = weights[start : start + _LINES_AT_ONCE].tolist()
            file.write("".join(f"{weight:.17g} \n" for weight in some).encode())


def read_liblinear(path: str | os.PathLike[str]) -> LinearModel:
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


def _parse(words: list[bytes]) -> LinearModel:
    if b"w" not in words:
        raise KeyError("w")
    end = words.index(b"w")
    header = [word.decode("ascii", "replace") for word in words[:end]]
    after = {word: header[place + 1 :] for place, word in enumerate(header)}
    solver, features, bias = after["solver_type"][0], after["nr_feature"][0], after["bias"][0]
    loss = next((name for name, types in _SOLVER_TYPES.items() if solver in types), None)
    if loss is None or after["nr_class"][0] != "2":
        raise ValueError(f"{solver} with {after['nr_class'][0]} classes is not supported")
    width, has_bias = int(features), float(bias) >= 0
    weights = np.array(words[end + 1 :]).astype(np.float64)
    if width < 0 or weights.size != width + has_bias or not np.isfinite(weights).all():
        raise ValueError(f"it is truncated or damaged, with {weights.size} of {width} weights")
    intercepts = weights[width:] * float(bias) if has_bias else np.zeros(1)
    labels: list[Label] | None = None
    if loss != "squared":
        labels = [float(after["label"][1]), float(after["label"][0])]
    used = np.flatnonzero(weights[:width])
    ids, settings = (used + 1).astype(np.uint32), {"solver_type": solver}
    return LinearModel(loss, ids, weights[None, used], intercepts, labels, 1, width, settings)
