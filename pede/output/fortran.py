"""Numbers as Fortran's edit descriptors print them: right-aligned, and asterisks if they do not fit."""

from __future__ import annotations

import math

from ..mpdef import single


def i(value: int, width: int) -> str:
    """`Iw`"""
    return _fit(str(int(value)), width)


def f(value: float, width: int, digits: int) -> str:
    """`Fw.d`"""
    return _fit(f"{value:#.{digits}f}", width) if math.isfinite(value) else _not_finite(value, width)


def e(value: float, width: int, digits: int) -> str:
    """`Ew.d`: 0.dddddE±xx. An exponent of three digits takes the place of the E."""
    if not math.isfinite(value):
        return _not_finite(value, width)
    sign, figures, exponent = _rounded(value, digits)
    return _fit(f"{sign}0.{figures}{'E' * (abs(exponent) < 100)}{exponent:+03d}", width)


def g(value: float, width: int, digits: int) -> str:
    """`Gw.d` of `value` in single precision: fixed point and four blanks in the mid range, else as `e`."""
    value = single(value)
    fixed = _mid_range(value, digits)
    return _fit(fixed + 4 * " ", width) if fixed else e(value, width, digits)


def free_single(value: float) -> str:
    """List-directed output in single precision: 17 columns."""
    return _free(single(value), 17, 9, 2)


def free_double(value: float) -> str:
    """List-directed output in double precision: 26 columns."""
    return _free(value, 26, 17, 3)


def _free(value: float, width: int, digits: int, exponent_digits: int) -> str:
    if not math.isfinite(value):
        return _not_finite(value, width)
    if fixed := _mid_range(value, digits):
        return _fit(fixed + " " * (exponent_digits + 2), width)
    sign, figures, exponent = _rounded(value, digits)
    return _fit(f"{sign}{figures[0]}.{figures[1:]}E{exponent - 1:+0{exponent_digits + 1}d}", width)


def _rounded(value: float, digits: int) -> tuple[str, str, int]:
    """value ≈ sign 0.figures × 10^exponent"""
    mantissa, exponent = f"{abs(value):.{digits - 1}e}".split("e")
    return "-" * (math.copysign(1, value) < 0), mantissa.replace(".", ""), int(exponent) + 1 if value else 0


def _mid_range(value: float, digits: int) -> str:
    """Fixed point with `digits` significant digits if the rounded value is 0 or in [0.1, 10^digits), else nothing."""
    if not math.isfinite(value):
        return ""
    sign, figures, exponent = _rounded(value, digits)
    point = exponent if value else 1
    return f"{sign}{figures[:point] or '0'}.{figures[point:]}" if 0 <= point <= digits else ""


def _not_finite(value: float, width: int) -> str:
    word = "NaN" if math.isnan(value) else "-Infinity" if value < 0 else "Infinity"
    return _fit(word if len(word) <= width else word.removesuffix("inity"), width)


def _fit(text: str, width: int) -> str:
    if len(text) > width and text.lstrip("-").startswith("0."):
        text = text.replace("0.", ".", 1)
    return text.rjust(width) if len(text) <= width else "*" * width
