"""The tail of a curve, fitted by generalised least squares from several first depths and with several shapes.

With x = (t - first) / time, a shape is G(t) = amplitude × (f exp(-x) + (1 - f) exp(-r x)): one decay, and what may be
left of a mode that is r times as fast. The first shape has f = 1, and is one decay alone. Real curves have many modes.
A record that cannot tell these shapes apart does not know its tail either, and its intervals must show that.
"""

from typing import NamedTuple

import numpy as np

from monitor_service.model.rates import Values
from monitor_service.rule.readings.curve import Steps
from monitor_service.rule.readings.means import Flags
from monitor_service.rule.work import Work

_SHAPES = [(1.0, 1.0), *((f, r) for r in (2, 3, 5) for f in (0.85, 0.7, 0.5, 0.35, 0.2, 0.1))]
#: By shape: f, the slow mode's share at the first depth, and r.
SLOW_SHARE, RATIO = np.array(_SHAPES).T
#: The places of the parameters: the amplitudes of the heat and of the energy, the levels at which the current and the
#: energy settle, and ln(time).
HEAT, ENERGY, CURRENT_LEVEL, ENERGY_LEVEL, LOG_TIME = range(5)
# The time is sought between these multiples of the tail's first depth, and of the curve's last.
_LEAST_TIME, _MOST_TIME = 0.1, 10.0
_TRIED_TIMES, _NEWTON_STEPS, _LONGEST_STEP = 24, 5, 0.5


class Rows(NamedTuple):
    """The measurements of a curve G(t), deepest first, so that every tail is some number of first rows.

    Attributes:
        is_heat: Whether a row is the heat G(end) - G(begin). Otherwise it is the energy G(end), and begin = end.
    """

    value: Values
    covariance: Values
    begin: Steps
    end: Steps
    is_heat: Flags

    def variances(self, weights: Values) -> Values:
        """Of each weighted sum `weights @ value`."""
        return np.asarray(((weights @ self.covariance) * weights).sum(axis=-1))


class Form(NamedTuple):
    """What is fitted beside the time.

    Attributes:
        is_ledger: Whether the heat and the energy have one amplitude, that of the heat. If not, they share the shape.
        has_levels: Whether each settles at an unknown level, as those of one start do. A gap settles at 0.
    """

    is_ledger: bool
    has_levels: bool


class TailFits(NamedTuple):
    """The arrays are by first depth and by shape, and then by parameter.

    Attributes:
        parameters: One that the rows do not determine is 0, with a huge variance.
        residual: χ², with `degrees` of freedom.
        signal: By how much χ² is less than with no decay at all.
    """

    first: Steps
    parameters: Values
    covariance: Values
    residual: Values
    degrees: Steps
    signal: Values

    def at(self, index: object) -> "TailFits":
        return TailFits(*(part[index] for part in self))  # type: ignore[call-overload]


class TailFitter:
    """One Cholesky factor serves every tail, since its first rows whiten the first rows of the curve."""

    def __init__(self, rows: Rows, form: Form, least_first: int) -> None:
        count = int((rows.begin >= least_first).sum())
        self._form, (self._begin, self._end, self._is_heat) = form, (column[:count] for column in rows[2:])
        covariance = rows.covariance[:count, :count]
        errors = np.sqrt(covariance.diagonal())
        self._whitener = np.linalg.inv(np.linalg.cholesky(covariance / np.outer(errors, errors))) / errors
        self._target = self._whitener @ rows.value[:count]
        has_heat, has_energy = bool(self._is_heat.any()), not self._is_heat.all()
        is_used = [has_heat or form.is_ledger, has_energy and not form.is_ledger]
        #: The places of the linear parameters that are fitted.
        self._used = np.flatnonzero([*is_used, has_heat and form.has_levels, has_energy and form.has_levels])

    def one_decay(self, firsts: Steps) -> Work[TailFits]:
        """With the first shape alone."""
        yield
        least, most = self._bounds(firsts[:, None])
        log_times = least + (most - least) * np.linspace(0, 1, _TRIED_TIMES)
        design, _ = self._designs(firsts[:, None], log_times, np.ones(1), np.ones(1))
        _, _, residuals = _least_squares(design, self._targets(firsts[:, None]))
        guess = np.take_along_axis(log_times, residuals.argmin(axis=1)[:, None], 1)
        return (yield from self._refining(firsts[:, None], guess, 1))

    def every_shape(self, one_decay: TailFits) -> Work[TailFits]:
        # One decay's rate lies between a shape's first rate and its last.
        guess = one_decay.parameters[..., LOG_TIME] + np.log(SLOW_SHARE + (1 - SLOW_SHARE) * RATIO) * 0.6
        return self._refining(one_decay.first, guess, len(RATIO))

    def _refining(self, first: Steps, log_time: Values, shapes: int) -> Work[TailFits]:
        """By Gauss and Newton's method, from a guess at ln(time)."""
        target, step, linear = self._targets(first), np.zeros(log_time.shape), None
        for _ in range(_NEWTON_STEPS):
            yield
            log_time = np.clip(log_time + step.clip(-_LONGEST_STEP, _LONGEST_STEP), *self._bounds(first))
            design, slopes = self._designs(first, log_time, SLOW_SHARE[:shapes], RATIO[:shapes])
            if linear is None:
                linear, _, _ = _least_squares(design, target)
            jacobian = np.concatenate([design, slopes @ linear[..., None]], axis=-1)
            solution, inverse, _ = _least_squares(jacobian, target)
            step = solution[..., -1]
            linear = np.where(np.abs(step[..., None]) < _LONGEST_STEP, solution[..., :-1], linear)
        linear, _, residual = _least_squares(design, target)
        _, _, flat = _least_squares(design[..., self._used >= CURRENT_LEVEL], target)
        places = np.append(self._used, LOG_TIME)
        parameters, covariance = np.zeros((*log_time.shape, 5)), np.zeros((*log_time.shape, 5, 5))
        parameters[..., places] = np.concatenate([linear, log_time[..., None]], axis=-1)
        covariance[..., places[:, None], places] = inverse
        degrees = (self._begin >= first[..., None]).sum(axis=-1) - design.any(axis=-2).sum(axis=-1) - 1
        return TailFits(np.broadcast_to(first, step.shape), parameters, covariance, residual, degrees, flat - residual)

    def _bounds(self, first: Steps) -> tuple[Values, float]:
        return np.log(_LEAST_TIME * first), float(np.log(_MOST_TIME * self._end[0]))

    def _targets(self, first: Steps) -> Values:
        return np.asarray(self._target * (self._begin >= first[..., None]))

    def _designs(self, first: Steps, log_time: Values, slow_share: Values, ratio: Values) -> tuple[Values, Values]:
        """By row and linear parameter, the whitened row if that parameter were 1; and its derivative by ln(time)."""
        depths = np.array([self._begin, self._end], float)[:, None, None]
        x = np.maximum(depths - first[..., None], 0) * np.exp(-log_time[..., None])
        slow, fast = slow_share[:, None] * np.exp(-x), (1 - slow_share[:, None]) * np.exp(-ratio[:, None] * x)
        at_begin, at_end = np.stack([slow + fast, x * (slow + ratio[:, None] * fast)], axis=1)
        heat, energy = (at_end - at_begin) * self._is_heat, at_end * ~self._is_heat
        constant = np.array([1.0, 0.0])[:, None, None, None] * np.ones(heat.shape)
        columns = [heat + energy * self._form.is_ledger, energy]
        columns += [constant * (self._end - self._begin), constant * ~self._is_heat]
        whitened = np.stack([columns[place] @ self._whitener.T for place in self._used], axis=-1)
        design, slopes = whitened * (self._begin >= first[..., None])[..., None]
        return design, slopes


def _least_squares(design: Values, target: Values) -> tuple[Values, Values, Values]:
    """The best parameters, their covariance and χ². A slight ridge stands in for what no row determines."""
    transposed = design.swapaxes(-1, -2)
    normal = transposed @ design
    scale = np.maximum(np.sqrt(normal.diagonal(axis1=-2, axis2=-1)), 1e-50)
    scales = scale[..., :, None] * scale[..., None, :]
    inverse = np.linalg.inv(normal / scales + 1e-11 * np.eye(normal.shape[-1])) / scales
    parameters = inverse @ (transposed @ target[..., None])
    return parameters[..., 0], inverse, (((design @ parameters)[..., 0] - target) ** 2).sum(axis=-1)
