"""This module gives the one spelling by which names, categories and labels are compared."""

from __future__ import annotations

import re
import unicodedata
from datetime import datetime, timedelta

import numpy as np

from hpcopt.io.words import kernels
from hpcopt.io.words.texts import Texts

_WHOLE_WITH_FRACTION = re.compile(r"-?\d+\.0+")
_TIME_OF_DAY = re.compile(r"\d\d:\d\d:\d\d\.\d+", re.ASCII)
_TIME_STAMP = re.compile(
    r"(\d{4}-\d\d-\d\d)[ t](\d\d:\d\d)(:\d\d)?(\.\d+)?(?: ?(z|utc|([+-])(\d\d):?(\d\d)?))?",
    re.ASCII,
)


def simple_key(text: str) -> str:
    """Return a text without what letter case and spacing add to it, and with 5 for 5.0."""
    text = " ".join(text.split()).casefold()
    if text.endswith("0") and _WHOLE_WITH_FRACTION.fullmatch(text):
        return text.partition(".")[0]
    return text


def key(text: str) -> str:
    """Return the simple key in one Unicode normal form, and with one spelling for each time."""
    text = simple_key(text if text.isascii() else unicodedata.normalize("NFC", text))
    if ":" not in text:
        return text
    if _TIME_OF_DAY.fullmatch(text):
        return text.rstrip("0").rstrip(".")
    stamp = _TIME_STAMP.fullmatch(text)
    return _time_stamp_key(stamp) if stamp else text


def keys_of(texts: Texts, is_simple: bool = False) -> Texts:
    """Return the key of each text. Only those that the kernel cannot do pass through Python."""
    data, offsets = np.empty(texts.data.size, np.uint8), np.empty(len(texts) + 1, np.int64)
    is_hard = np.empty(len(texts), bool)
    kernels.make_keys(texts.data, texts.offsets, data, offsets, is_hard)
    hard = np.flatnonzero(is_hard)
    if not hard.size:
        return Texts(data, offsets)
    others = map(simple_key if is_simple else key, texts.take(hard).tolist())
    return Texts(data, offsets).replaced(hard, Texts.of(others))


def _time_stamp_key(stamp: re.Match[str]) -> str:
    """Return a time stamp in UTC if it has a zone, and as a bare date if it is a local midnight."""
    date, minute, second, fraction, zone, sign, hours, minutes = stamp.groups("")
    moment, fraction = f"{date} {minute}{second or ':00'}", fraction.rstrip("0").rstrip(".")
    if not zone:
        return (moment + fraction).removesuffix(" 00:00:00")
    ahead = timedelta(hours=int(hours or 0), minutes=int(minutes or 0))
    try:
        in_utc = datetime.fromisoformat(moment) + (ahead if sign == "-" else -ahead)
    except (ValueError, OverflowError):
        return stamp[0]
    return f"{in_utc}{fraction}+00:00"
