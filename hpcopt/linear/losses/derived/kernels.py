"""These kernels are compiled around the code that `series` writes for one formula.

Each gets the hash of that code in its name, so the cache on disk keeps one for every formula.
Numba vectorises exp and log only with Intel's SVML, so they are written out here as polynomials
of full double precision.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hpcopt.kernels.jit import helper, kernel

Array = np.ndarray

_LN2_HIGH = 0.6931471803691238  # Its low 21 bits are zero, so multiples of it are exact.
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest integer in the low bits.
_EXP_SERIES = np.array([1 / math.factorial(k) for k in range(13, -1, -1)])
_ATANH_SERIES = np.array([1 / k for k in range(21, 0, -2)])
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))

# In each, `terms(x, target)` is the formula's expansion. A row without cost may hold an infinity.
_TEMPLATES = {
    "values": """
def {name}(arguments, targets, out):
    for i in range(out.size):
        out[i] = terms(arguments[i], targets[i])[0]
""",
    "derivatives": """
def {name}(margins, targets, costs, slopes, curvatures):
    total = 0.0
    for i in range(margins.size):
        value, slope, half_curvature = terms(margins[i], targets[i])
        cost = costs[i]
        total += cost * value if cost else 0.0
        slopes[i] = cost * slope if cost else 0.0
        curvatures[i] = 2 * cost * half_curvature if cost and half_curvature > 0 else 0.0
    return total
""",
    "taylor": """
def {name}(margins, changes, step, targets, costs):
    c0 = c1 = c2 = c3 = c4 = c5 = c6 = 0.0
    for i in range(margins.size):
        cost, u = costs[i], changes[i]
        f0, f1, f2, f3, f4, f5, f6 = terms(margins[i] + step * u if cost else 0.0, targets[i])
        square = u * u
        c0 += cost * f0
        c1 += cost * f1 * u
        c2 += cost * f2 * square
        c3 += cost * f3 * square * u
        c4 += cost * f4 * square * square
        c5 += cost * f5 * square * square * u
        c6 += cost * f6 * square * square * square
    return c0, c1, c2, c3, c4, c5, c6
""",
    "slope": """
def {name}(margin, target):
    return terms(margin, target)[1]
""",
}


@helper
def exp(x: float) -> float:
    """Return exp(x). It is zero below -700, so no product with it turns subnormal and slow."""
    shifted = x * 1.4426950408889634 + _ROUNDER
    k = shifted - _ROUNDER
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    total = 0.0
    for i in range(_EXP_SERIES.size):
        total = total * r + _EXP_SERIES[i]
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return 0.0 if x < -700 else np.inf if x > 709 else total * power


@helper
def log(x: float) -> float:
    """Return log(x) as k log(2) + 2 atanh((m - 1) / (m + 1)), where x = m 2^k and m is near 1."""
    is_tiny = x < 1e-300  # A subnormal number has no exponent to read.
    bits = np.float64(x * 2.0**100 if is_tiny else x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    m = np.int64(bits - (exponent << 52)).view(np.float64)
    k, s = np.float64(np.int32(exponent)) - (100.0 if is_tiny else 0.0), (m - 1) / (m + 1)
    total = 0.0
    for i in range(_ATANH_SERIES.size):
        total = total * (s * s) + _ATANH_SERIES[i]
    result = k * _LN2_HIGH + (2 * s * total + k * _LN2_LOW)
    return result if 0 < x < np.inf else -np.inf if x == 0 else x if x > 0 else np.nan


@cache
def compiled(template: str, body: str) -> Callable[..., Any]:
    """Return the kernel that a template gives around an expansion's body."""
    return kernel(_function(template, body))


def slope_address(body: str) -> int:
    """Return where `slope_at` finds a formula's slope, in this process."""
    return _slope_function(body).address


@intrinsic
def slope_at(context: Any, address: Any, margin: Any, target: Any) -> Any:
    """Call a formula's slope by its address, so that one cached kernel serves every loss."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 2)
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return types.float64(types.int64, types.float64, types.float64), generate


@cache  # This also keeps the machine code alive.
def _slope_function(body: str) -> Any:
    return numba.cfunc("float64(float64, float64)", error_model="numpy")(_function("slope", body))


def _function(template: str, body: str) -> Callable[..., Any]:
    """Define a template's function as if it stood in this file, whose cache it then shares."""
    name = f"{template}_{hashlib.sha256(body.encode()).hexdigest()[:24]}"
    source = f"@helper\ndef terms(x, target):\n{body}{_TEMPLATES[template].format(name=name)}"
    scope: dict[str, Any] = {"__name__": __name__, "helper": helper, "exp": exp, "log": log}
    scope |= {word: getattr(math, word) for word in ("expm1", "log1p", "sqrt", "inf", "nan")}
    exec(compile(source, __file__, "exec"), scope)
    return scope[name]
