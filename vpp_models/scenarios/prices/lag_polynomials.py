"""Sparse polynomials in the backshift operator: 1 - sum of c[k] B^lag[k]."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from vpp_models.base import Floats, Ints
from vpp_models.kernels.compiled import kernel

# The power series of 1 / polynomial(B) is truncated at this term size or term count.
_NEGLIGIBLE_TERM = 1e-4
_MAX_TERMS = 500_000


def build_polynomial(lags: Sequence[int], coefficients: Sequence[float] | Floats) -> Floats:
    """Build the array, by power of B, of the polynomial with `coefficients` at `lags`."""
    polynomial = np.zeros(max(lags, default=0) + 1)
    polynomial[0] = 1
    polynomial[list(lags)] = np.negative(coefficients)
    return polynomial


def make_impulse(length: int) -> Floats:
    """Build a unit impulse, whose filtered form is the filter's power series."""
    return np.asarray(np.eye(1, length)[0])


def multiply_polynomials(polynomials: Sequence[Floats]) -> Floats:
    """Multiply `polynomials`. The empty product is 1."""
    return reduce(np.convolve, polynomials, np.ones(1))


def multiply(polynomial: Floats, series: Floats) -> Floats:
    """Compute polynomial(B) series, with `series` taken as 0 before its start."""
    result = np.zeros(len(series))
    for lag in np.flatnonzero(polynomial[: len(series)]):
        result[lag:] += polynomial[lag] * series[: len(series) - lag]
    return result


def divide(polynomial: Floats, series: Floats) -> Floats:
    """Compute series / polynomial(B), at a cost proportional to the non-zero lags."""
    result = series.copy()
    _divide_inplace(polynomial, np.flatnonzero(polynomial)[1:], result, 0)
    return result


@kernel
def _divide_inplace(polynomial: Floats, lags: Ints, series: Floats, begin: int) -> None:
    """Continue an in-place division of `series` from index `begin`."""
    for time in range(begin, len(series)):
        total = series[time]
        for lag in lags[::-1]:
            if lag <= time:
                total -= polynomial[lag] * series[time - lag]
        series[time] = total


@kernel
def compute_log_determinant(polynomial: Floats) -> float:
    """Compute log det of the asymptotic covariance of unit noise filtered by `polynomial`.

    The result is inf unless all roots are outside the unit circle. The Schur-Cohn recursion is much
    faster than finding 672 roots.
    """
    current = polynomial.copy()
    buffer = polynomial.copy()
    total = 0.0
    for order in range(len(polynomial) - 1, 0, -1):
        reflection = current[order]
        if abs(reflection) >= 1:
            return np.inf
        if reflection != 0:
            shrink = 1 - reflection * reflection
            total -= order * np.log(shrink)
            reduced = buffer
            for lag in range(order):
                reduced[lag] = (current[lag] - reflection * current[order - lag]) / shrink
            buffer = current
            current = reduced
    return total


def _expand_inverse(polynomial: Floats, lags: Ints) -> Floats:
    """Expand 1 / polynomial(B), extending the series by half until its terms are negligible."""
    degree = len(polynomial) - 1
    inverse = divide(polynomial, make_impulse(4 * degree + 64))
    while np.abs(inverse[-degree:]).max() > _NEGLIGIBLE_TERM and len(inverse) < _MAX_TERMS:
        known = len(inverse)
        inverse = np.append(inverse, np.zeros(known // 2))
        _divide_inplace(polynomial, np.sort(lags), inverse, known)
    return inverse


def compute_log_determinant_derivatives(polynomial: Floats, lags: Ints) -> tuple[Floats, Floats]:
    """Compute the log determinant's gradient and Gauss-Newton Hessian, in the `lags` terms.

    By Szego's theorem the log determinant is sum k c[k]^2, with c the power series of
    log polynomial(B); the slope of c in one coefficient is -B^lag / polynomial(B).
    """
    degree = len(polynomial) - 1
    inverse = _expand_inverse(polynomial, lags)
    padded = np.append(np.zeros(degree), inverse)
    orders = np.arange(len(inverse), dtype=float)
    slopes = [padded[degree - lag : len(padded) - lag] for lag in lags]
    k_times_c = multiply(polynomial * orders[: degree + 1], inverse)
    gradient = np.array([-2 * (slope @ k_times_c) for slope in slopes])
    lower_triangle = np.zeros((len(lags), len(lags)))
    for row, slope in enumerate(slopes):
        weighted = 2 * orders * slope
        lower_triangle[row, : row + 1] = [weighted @ other for other in slopes[: row + 1]]
    return gradient, lower_triangle + np.tril(lower_triangle, -1).T
