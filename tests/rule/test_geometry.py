import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor_service.rule.geometry import radii
from tests.rule.literal import boundary_extremes

sizes = st.one_of(st.just(0.0), st.floats(-9, 1).map(lambda power: 10.0**power), st.floats(0.1, 3))


@settings(max_examples=400)
@given(sizes, sizes, sizes, sizes, st.one_of(st.just(0.0), st.floats(0, math.pi)))
def test_the_radii_agree_with_a_search_of_the_boundary(along, across, first, second, angle):
    turn = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    shape = np.diag([first**2, second**2])
    least, greatest = boundary_extremes([along, across], shape)
    if first and second and (along / first) ** 2 + (across / second) ** 2 <= 1:
        least = 0.0
    inner, outer = radii(tuple(turn @ [along, across]), (turn @ shape @ turn.T).tolist())
    # Rounding the turned matrix moves a semi-axis near 0 by 1e-8 of the other.
    slack = 3e-8 * max(first, second)
    assert outer == pytest.approx(greatest, rel=1e-9, abs=slack)
    assert inner == pytest.approx(least, rel=1e-9, abs=slack)


@pytest.mark.parametrize(
    ("center", "expected"),
    [
        ((0, 0), (0, 2)),
        ((5, 0), (3, 7)),
        # Two equal maxima off the axis: 4 cos² + (1 + sin)² is greatest, 16/3, at sin = 1/3.
        ((0, 1), (0, math.sqrt(16 / 3))),
        ((1e-300, 1), (0, math.sqrt(16 / 3))),
        ((0, 3), (2, 4)),
        ((0, 10), (9, 11)),
    ],
)
def test_centers_on_an_axis(center, expected):
    assert radii(center, ((4, 0), (0, 1))) == pytest.approx(expected, rel=1e-13, abs=1e-13)
