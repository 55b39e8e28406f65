"""Distances between the target and a confidence ellipse, in the metric that Λ sets.

Everything is 2 x 2 and written out in floats, which is some twenty times quicker than NumPy at this size.
"""

import math
from typing import NamedTuple

from monitor_service.model.config import LEAST_EIGENVALUE, Matrix, Vector


class Spread(NamedTuple):
    """A covariance matrix in standard form. Its correlation matrix has the eigenvalues 1 ± |correlation|."""

    first: float
    second: float
    correlation: float

    @classmethod
    def of(cls, covariance: Matrix) -> "Spread | None":
        """None if a coordinate has no variance."""
        (first, cross), (_, second) = covariance
        if first <= 0 or second <= 0:
            return None
        first, second = math.sqrt(first), math.sqrt(second)
        return cls(first, second, max(-1.0, min(1.0, cross / first / second)))

    @property
    def singular(self) -> bool:
        return 1 - abs(self.correlation) < LEAST_EIGENVALUE

    @property
    def condition(self) -> float:
        size = abs(self.correlation)
        return (1 + size) / max(1 - size, LEAST_EIGENVALUE)

    def whiten(self, point: Vector, covariance: Matrix) -> tuple[Vector, Matrix]:
        """Both in coordinates where this matrix is the identity. The first is along its major axis.

        An eigenvalue below `LEAST_EIGENVALUE` counts as that.
        """
        size = abs(self.correlation)
        first, second = self.first, math.copysign(self.second, self.correlation)
        major, minor = math.sqrt(2 * (1 + size)), math.sqrt(2 * max(1 - size, LEAST_EIGENVALUE))
        x, y = point[0] / first, point[1] / second
        xx = covariance[0][0] / first / first
        xy = covariance[0][1] / first / second
        yy = covariance[1][1] / second / second
        cross = (xx - yy) / (major * minor)
        return ((x + y) / major, (x - y) / minor), (
            (max(xx + 2 * xy + yy, 0.0) / (major * major), cross),
            (cross, max(xx - 2 * xy + yy, 0.0) / (minor * minor)),
        )


def radii(center: Vector, shape: Matrix) -> tuple[float, float]:
    """The least and the greatest norm over the ellipse {center + shape^(1/2) v : |v| <= 1}.

    In the ellipse's own axes, with semi-axes s_i and center d_i, an extremum has v_i = s_i d_i / (λ - s_i²) for some λ.
    The boundary can have two maxima; the global one is the only solution of |v| = 1 with λ >= max s_i², and the
    minimum the only one with λ <= 0.

    >>> radii((3.0, 0.0), ((1.0, 0.0), (0.0, 0.25)))
    (2.0, 4.0)
    """
    (xx, xy), (_, yy) = shape
    half_gap = math.hypot((xx - yy) / 2, xy)
    long = (xx + yy) / 2 + half_gap
    if long <= 0:
        return math.hypot(*center), math.hypot(*center)
    short = max(xx / long * yy - xy / long * xy, 0.0)
    angle = math.atan2(2 * xy, xx - yy) / 2
    cos, sin = math.cos(angle), math.sin(angle)
    along, across = abs(cos * center[0] + sin * center[1]), abs(cos * center[1] - sin * center[0])
    pull_long, pull_short = math.sqrt(long) * along, math.sqrt(short) * across

    shift = _secular_root(pull_long, 0.0, pull_short, 2 * half_gap)
    # The dual form of the maximum is stationary in λ, and holds where the center lies on an axis too.
    outer = along * along + across * across + long + shift
    if pull_long:
        outer += pull_long / shift * pull_long
    if pull_short:
        outer += pull_short / (shift + 2 * half_gap) * pull_short

    shift = _secular_root(pull_long, long, pull_short, short)
    inner = math.hypot(along * shift / (shift + long), across * shift / (shift + short) if short else across)
    return inner, math.sqrt(outer)


def _secular_root(first: float, first_pole: float, second: float, second_pole: float) -> float:
    """The least x >= 0 at which v = (first / (x + first_pole), second / (x + second_pole)) has |v| <= 1.

    1/|v| is concave and nearly linear in x, so Newton's method climbs to the root from below in a few steps.
    """
    x = max(0.0, first - first_pole, second - second_pole)
    if not (first and second):
        return x
    for _ in range(200):
        left, right = first / (x + first_pole), second / (x + second_pole)
        left, right = left * left, right * right
        excess = math.sqrt(left + right) - 1
        if excess < 1e-14:
            break
        x += excess * (left + right) / (left / (x + first_pole) + right / (x + second_pole))
    return x
