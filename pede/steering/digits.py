"""How far the factors of a constraint may be from those that were meant, judged by their digits.

The factors of one row were written in one format, which shows in the row itself:

    %.6g keeps a number of digits:  no factor has more than the longest, so the last is at 10^(exponent + 1 − longest)
    %.3f keeps a decimal place:     no factor ends beyond the finest place in the row

Which of the two it was is unknown, so each factor is off by up to half a unit at the coarser of the two places. No row
is judged by another, since rows come from different programs.
"""

from __future__ import annotations

import numpy as np

from ..mpdef import Floats
from ..mpmod import LinearForms

SURELY_ROUNDED, PERHAPS_ROUNDED = 6, 3  # digits; shorter numbers, such as 0.1 and 2.5, are typed as they are meant
FULL = 17  # digits of a double


def significant_digits(mantissas: Floats) -> Floats:
    """Of numbers from 1 to 10. More than 12 cannot be told from all."""
    digits = np.full(len(mantissas), float(FULL))
    for count in range(12, 0, -1):
        shifted = mantissas * 10.0 ** (count - 1)
        digits[np.abs(shifted - np.rint(shifted)) <= 1e-15 * shifted] = count
    return digits


def rounding_errors(forms: LinearForms, fewest_digits: int) -> Floats:
    """For each term. A row is exact if no factor has `fewest_digits`, or if all are whole numbers or sixteenths."""
    sizes, terms = np.abs(forms.factors), np.diff(forms.starts)

    def of_row(combine: np.ufunc, values: Floats) -> Floats:
        return np.repeat(combine.reduceat(values, forms.starts[:-1][terms > 0]), terms[terms > 0])

    with np.errstate(all="ignore"):
        exponents = np.floor(np.log10(sizes))  # −∞ for a 0, which shows no format
        digits = np.where(sizes > 0, significant_digits(sizes / 10.0**exponents), 0.0)
        longest = of_row(np.maximum, digits)
        finest = of_row(np.minimum, np.where(sizes > 0, exponents + 1 - digits, np.inf))
        errors = 0.5 * 10.0 ** np.maximum(exponents + 1 - longest, finest)
        # Numbers that are all a float32 up to their own last digit have been one, perhaps in its shortest form
        from_single = np.abs(sizes - sizes.astype(np.float32))
        were_single = of_row(np.maximum, from_single - 0.5 * 10.0 ** (exponents + 1 - np.minimum(digits, 12))) <= 0
        errors = np.maximum(errors, np.where(were_single, 2.0**-24 * sizes + from_single, 0.0))
        exact = (longest < fewest_digits) | (of_row(np.maximum, 16 * sizes % 1) == 0)
    return np.where(exact, 0.0, errors)
