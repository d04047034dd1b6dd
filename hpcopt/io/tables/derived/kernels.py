"""These kernels read dates and times, whose months are numbers or English names."""

from __future__ import annotations

import numpy as np

from hpcopt.kernels.jit import helper, kernel

Array = np.ndarray

_ZERO, _NINE, _PLUS, _MINUS, _COLON, _LOWER_A, _LOWER_P, _LOWER_T, _LOWER_Z = b"09+-:aptz"
_NAMES = tuple(b"janfebmaraprmayjunjulaugsepoctnovdec" + b"montuewedthufrisatsun")
_FIELDS, _HOUR = 6, 3  # three of a date, then the hour, the minute and the second


@helper
def _name_number(data: Array, at: int) -> int:
    """Return 1 to 12 if a month's name begins here, more if a weekday's does, and else 0."""
    for k in range(0, len(_NAMES), 3):
        if (data[at] | 32, data[at + 1] | 32, data[at + 2] | 32) == (
            _NAMES[k], _NAMES[k + 1], _NAMES[k + 2],
        ):  # fmt: skip
            return k // 3 + 1
    return 0


@helper
def _read_fields(data: Array, at: int, stop: int, month_place: int, fields: Array) -> int:
    """Read the numbers of a date and a time, up to any time zone. Return their count, or -1."""
    count = 0
    while at < stop:
        start, number, letter = at, 0, data[at] | 32
        while at < stop and _ZERO <= data[at] <= _NINE:
            number, at = 10 * number + data[at] - _ZERO, at + 1
        if at > start + 4 and count in (0, _HOUR):  # such as 20240131, or 235959
            fields[count], fields[count + 1] = number // 10000, number // 100 % 100
            fields[count + 2], count = number % 100, count + 3
        elif start < at < min(stop, start + 3) and data[at] == _COLON and count < _HOUR:
            return -1  # The time has begun before the date is whole.
        elif at > start:
            if count < _FIELDS:
                fields[count], count = number, count + 1
        elif count > _HOUR and (letter == _LOWER_A or letter == _LOWER_P):
            fields[_HOUR] = fields[_HOUR] % 12 + 12 * (letter == _LOWER_P)
            break
        elif count > _HOUR and (data[at] == _PLUS or data[at] == _MINUS or letter > _LOWER_T):
            break
        elif not _LOWER_A <= letter <= _LOWER_Z:
            at += 1
        elif count > _HOUR:
            break
        else:
            while at < stop and _LOWER_A <= data[at] | 32 <= _LOWER_Z:
                at += 1
            if at - start > 2:  # A shorter word is a filler, such as "T", "th" or "at".
                number = _name_number(data, start)
                if number == 0 or (number <= 12 and count != month_place):
                    return -1
                if number <= 12:
                    fields[count], count = number, count + 1
    return count


@kernel
def read_dates(data: Array, offsets: Array, order: Array, days: Array, months: Array) -> None:
    """Find each date's days since 1970, and its month from 0. `order` places year, month and day.

    The days are NaN for an empty text, and infinite for one that is no date.
    """
    fields = np.empty(_FIELDS, np.int64)
    for k in range(days.size):
        for field in range(_FIELDS):
            fields[field] = 0
        count = _read_fields(data, offsets[k], offsets[k + 1], order[1], fields)
        year, month, day = fields[order[0]], fields[order[1]], fields[order[2]]
        year += 0 if year >= 100 else 1900 if year >= 69 else 2000  # as POSIX reads two digits
        is_date = count >= 3 and 1 <= month <= 12 and 1 <= day <= 31 and fields[_HOUR] <= 24
        # A year that begins in March has its leap day at the end.
        year -= month <= 2
        whole = 365 * year + year // 4 - year // 100 + year // 400 - 719469
        whole += (153 * ((month + 9) % 12) + 2) // 5 + day
        seconds = 3600 * fields[_HOUR] + 60 * fields[_HOUR + 1] + fields[_HOUR + 2]
        days[k] = whole + seconds / 86400 if is_date else np.inf
        months[k] = month - 1
        if offsets[k] == offsets[k + 1]:
            days[k] = np.nan
