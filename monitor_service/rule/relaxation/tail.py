"""One exponential, fitted to the tail of a curve by generalised least squares.

A tail that begins too early is biased by the faster modes, and one that begins too late is noisy. So every beginning
is tried, and the fits are averaged with Akaike's weights, as by Jay and Neil, "Bayesian model averaging for analysis
of lattice field theory results". Their scatter is part of the error.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from monitor_service.model.rates import Values
from monitor_service.rule.readings.means import Flags

# The times that are tried, in three grids of this many points, each spanning two spacings of the one before.
_GRID = np.linspace(0, 1, 21)
# The time is sought between these multiples of the tail's first depth, and of the curve's last.
_LEAST_TIME, _MOST_TIME = 0.1, 10.0


class Rows(NamedTuple):
    """The measurements of a curve G(t), deepest first, so that every tail is some number of first rows.

    Attributes:
        is_heat: Whether a row is the heat G(end) - G(begin). Otherwise it is the energy G(end), and begin = end.
    """

    value: Values
    covariance: Values
    begin: NDArray[np.int64]
    end: NDArray[np.int64]
    is_heat: Flags


class Form(NamedTuple):
    """What is fitted beside the time.

    Attributes:
        is_ledger: Whether the heat and the energy have one amplitude. If not, they share only the time.
        has_plateau: Whether each settles at an unknown level, as those of one start do. A gap settles at 0.
    """

    is_ledger: bool
    has_plateau: bool


#: The places of the parameters: G(t) = amplitude × exp(-(t - first) / time), and the plateaus of current and energy.
HEAT, ENERGY, CURRENT_PLATEAU, ENERGY_PLATEAU, TIME = range(5)


class TailFit(NamedTuple):
    """The fit from one first depth on.

    Attributes:
        parameters: In the order above. One that the rows do not determine is 0, with a huge variance.
        residual: χ², with `degrees` of freedom.
        signal: The fall in χ² that the exponential gives.
        slower_signal: The further fall that a second, slower exponential would give.
    """

    first: int
    parameters: Values
    covariance: Values
    residual: float
    degrees: int
    signal: float
    slower_signal: float

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.degrees, self.residual))

    @property
    def criterion(self) -> float:
        """Akaike's, up to a constant. A row that is left out counts as one more parameter."""
        return self.residual - 2 * self.degrees


class TailFitter:
    """Fits any tail of some rows. One Cholesky factor serves them all, since its first rows whiten a tail."""

    def __init__(self, rows: Rows, form: Form) -> None:
        self._rows, self._form = rows, form
        errors = np.sqrt(rows.covariance.diagonal())
        self._whitener = np.linalg.inv(np.linalg.cholesky(rows.covariance / np.outer(errors, errors))) / errors

    def fit(self, first: int) -> TailFit | None:
        """None if the tail has no more rows than the fit has parameters, so that the fit could not be tested."""
        count = int((self._rows.begin >= first).sum())
        whitener, data = self._whitener[:count, :count], self._rows.value[:count]
        target = whitener @ data
        least, most = np.log(_LEAST_TIME * max(first, 1)), np.log(_MOST_TIME * self._rows.end[0])
        low, high = least, most
        for _ in range(3):
            times = np.exp(low + (high - low) * _GRID)
            designs = whitener @ self._design(count, first, times)
            amplitudes, residuals = _least_squares(designs, target)
            best = int(residuals.argmin())
            low, high = np.log(times[[max(best - 1, 0), min(best + 1, len(times) - 1)]])
        time, design, residual = times[best], designs[best], float(residuals[best])
        degrees = count - int(design.any(axis=0).sum()) - 1
        if degrees < 1:
            return None
        nearby = whitener @ self._design(count, first, time * np.array([0.999, 1.001])) @ amplitudes[best, :, None]
        jacobian = np.column_stack([design, (nearby[1] - nearby[0]) / (0.002 * time)])
        (_, (flat,)) = _least_squares(design[None, :, CURRENT_PLATEAU:], target)
        slower = whitener @ self._design(count, first, np.exp(np.linspace(np.log(3 * time), most + np.log(3), 8)))
        extended = np.concatenate([np.broadcast_to(jacobian, (8, *jacobian.shape)), slower[..., :CURRENT_PLATEAU]], 2)
        gain = residual - float(_least_squares(extended, target)[1].min())
        parameters = np.append(amplitudes[best], time)
        return TailFit(first, parameters, _inverse(jacobian.T @ jacobian), residual, degrees, flat - residual, gain)

    def _design(self, count: int, first: int, times: Values) -> Values:
        """By time, row and linear parameter, what the row would be if that parameter were 1."""
        begin, end, is_heat = (column[:count] for column in self._rows[2:])
        at_begin, at_end = (np.exp((first - depth) / times[:, None]) for depth in (begin, end))
        design = np.zeros((len(times), count, TIME))
        design[..., HEAT] = np.where(is_heat, at_end - at_begin, at_end * self._form.is_ledger)
        design[..., ENERGY] = np.where(is_heat | self._form.is_ledger, 0, at_end)
        if self._form.has_plateau:
            design[..., CURRENT_PLATEAU], design[..., ENERGY_PLATEAU] = end - begin, ~is_heat
        return design


def _least_squares(designs: Values, target: Values) -> tuple[Values, Values]:
    """For each of several design matrices, the best parameters and the sum of the squared residuals."""
    transposed = designs.transpose(0, 2, 1)
    parameters = _inverse(transposed @ designs) @ (transposed @ target)[..., None]
    return parameters[..., 0], (((designs @ parameters)[..., 0] - target) ** 2).sum(axis=1)


def _inverse(normal: Values) -> Values:
    """Of normal matrices whose parameters have any units. A slight ridge stands in for what no row determines."""
    scale = np.maximum(np.sqrt(normal.diagonal(axis1=-2, axis2=-1)), 1e-100)
    scales = scale[..., :, None] * scale[..., None, :]
    return np.asarray(np.linalg.inv(normal / scales + 1e-11 * np.eye(normal.shape[-1])) / scales)
