"""The losses, by the names that `--loss` takes. The tests run each on every solver and back end."""

from __future__ import annotations

from typing import Any

from hpcopt.linear.losses.base import Loss
from hpcopt.linear.losses.gamma import Gamma
from hpcopt.linear.losses.hinge import Hinge
from hpcopt.linear.losses.huber import Huber
from hpcopt.linear.losses.insensitive import Insensitive
from hpcopt.linear.losses.logistic import Logistic
from hpcopt.linear.losses.poisson import Poisson
from hpcopt.linear.losses.squared import Squared, SquaredInsensitive
from hpcopt.linear.losses.squared_hinge import SquaredHinge
from hpcopt.linear.losses.tweedie import Tweedie

LOSSES: dict[str, Loss] = {
    "logistic": Logistic(),
    "squared-hinge": SquaredHinge(),
    "hinge": Hinge(),
    "squared": Squared(),
    "squared-epsilon-insensitive": SquaredInsensitive(0.1),
    "epsilon-insensitive": Insensitive(0.1),
    "huber": Huber(),
    "poisson": Poisson(),
    "gamma": Gamma(),
    "tweedie": Tweedie(),
}


def loss_named(name: str, parameter: float | None = None) -> Loss:
    """Return a loss, with another value of its parameter than the default if one is given."""
    kind: Any = type(LOSSES[name])
    return LOSSES[name] if parameter is None else kind(parameter)
