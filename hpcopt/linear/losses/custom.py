"""A user's own loss is two functions, which `register_loss` checks and compiles."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.linear.losses.base import Array, Targets
from hpcopt.linear.losses.derived import kernels
from hpcopt.linear.losses.derived.series import Formula, expand
from hpcopt.linear.losses.registry import LOSSES
from hpcopt.linear.losses.smooth import SmoothLoss

_TRIAL_MARGINS = np.linspace(-3.1, 2.9, 23)
_TRIAL_TARGETS = {
    Targets.CLASSES: [-1.0, 1.0],
    Targets.REAL: [-2.3, 0.0, 0.7, 5.0],
    Targets.NON_NEGATIVE: [0.0, 0.7, 5.0],
    Targets.POSITIVE: [0.1, 0.7, 5.0],
}
_DIFFERENCE = 1e-5


def register_loss(
    name: str, value: Formula, conjugate: Formula, *, targets: str = "real", link: str = "identity"
) -> None:
    """Add a convex loss with a continuous slope, for every solver and back end.

    Parameters
    ----------
    name : str
        The name for `GeneralizedLinearRegressor` and `--loss`.
    value : callable
        `value(margin, target)` is one row's loss, written with arithmetic and NumPy's functions.
        A constant is added so that the least loss of each target is 0.
    conjugate : callable
        `conjugate(slope, target)` is the most that slope * margin - value can be. The proof needs
        it, and it is checked against `value`.
    targets : {'real', 'non-negative', 'positive', 'classes'}, default='real'
        The targets that the loss takes. Classes come as -1 and 1.
    link : {'identity', 'log'}, default='identity'
        With 'log', the model predicts exp(margin).

    Examples
    --------
    >>> from hpcopt import GeneralizedLinearRegressor, register_loss
    >>> register_loss("half-squared", lambda m, y: (m - y) ** 2 / 2, lambda s, y: s * (y + s / 2))
    >>> model = GeneralizedLinearRegressor("half-squared", alpha=0).fit([[0], [1]], [1, 3])
    >>> model.coef_.round(3).tolist()
    [2.0]
    """
    words = [kind.value for kind in Targets]
    if targets not in words or link not in ("identity", "log"):
        raise InputError(f"targets must be one of {', '.join(words)}, and link identity or log.")
    is_built_in = name in LOSSES and not isinstance(LOSSES[name], CustomLoss)
    if is_built_in or not re.fullmatch(r"\w[\w-]*", name):
        raise InputError(f"{name!r} cannot name a loss: it is taken, or is not one word.")
    loss = CustomLoss(value, conjugate, Targets(targets), link)
    _check(name, value, conjugate, loss.targets)
    LOSSES[name] = loss


class CustomLoss(SmoothLoss):
    """A custom loss travels as its code, so Spark's executors need not import the user's module."""

    formula = "a loss of your own"

    def __init__(self, value: Formula, conjugate: Formula, targets: Targets, link: str) -> None:
        self._value, self._conjugate = value, conjugate
        self.targets, self.link = targets, link
        self._conjugate_code = expand(lambda s, y: conjugate(s, y) - conjugate(0 * y, y), 0).body
        self.expansions  # noqa: B018 - written now, while the functions are at hand

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_value": None, "_conjugate": None}

    def value(self, margin: Any, target: Any) -> Any:
        return self._value(margin, target) + self._conjugate(0 * target, target)

    def conjugates(self, slopes: Array, targets: Array) -> Array:
        out = np.empty(slopes.size)
        kernels.compiled("values", self._conjugate_code)(slopes, targets, out)
        return out


@np.errstate(all="ignore")
def _check(name: str, value: Formula, conjugate: Formula, targets: Targets) -> None:
    """Refuse a loss that would make the proof false, as far as trial points can show that."""
    margins = _TRIAL_MARGINS
    for target in _TRIAL_TARGETS[targets]:
        y = np.full(margins.size, target)
        below, values, above = (value(margins + k * _DIFFERENCE, y) for k in (-1, 0, 1))
        slopes = (above - below) / (2 * _DIFFERENCE)
        place = f"the loss {name!r}, at the target {target:g}"
        if not (np.isfinite(slopes).all() and np.isfinite(conjugate(0 * y, y)).all()):
            raise InputError(f"{place}: the value, or the conjugate at slope 0, is not finite.")
        if (np.diff(slopes) < -1e-6 * (1 + abs(slopes[1:]))).any():
            raise InputError(f"{place}: is not convex in the margin.")
        inside = slopes * (1 - 1e-9)  # Rounding may take a slope out of the conjugate's domain.
        found, expected = conjugate(inside, y), inside * margins - values
        worst = int(np.nan_to_num(abs(found - expected), nan=np.inf).argmax())
        if not np.isclose(found[worst], expected[worst], rtol=1e-5, atol=1e-6):
            raise InputError(
                f"{place}: the conjugate at the slope {slopes[worst]:.4g} is {found[worst]:.6g}, "
                f"but the value implies {expected[worst]:.6g}."
            )
