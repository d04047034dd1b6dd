"""What a command tells the readers."""

from __future__ import annotations

from enum import Enum


class LabelRule(Enum):
    REQUIRED = "any label"
    NUMBER = "a number, for regression"
    OPTIONAL = "any label or none, for prediction"
