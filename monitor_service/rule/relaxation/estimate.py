"""From the fits of a curve's tails to one estimate with intervals, or to the reason why there is none.

A tail that begins early is biased by the faster modes, and one that begins late is noisy. So the fits are averaged with
weights like Akaike's, as in Jay and Neil, "Bayesian model averaging for analysis of lattice field theory results".
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from monitor_service.model.rates import Values
from monitor_service.model.relaxation import Interval, NoFit
from monitor_service.rule.readings.curve import Steps
from monitor_service.rule.readings.means import Flags
from monitor_service.rule.relaxation.gap import Gap
from monitor_service.rule.relaxation.tail import (
    CURRENT_LEVEL,
    ENERGY,
    ENERGY_LEVEL,
    HEAT,
    LOG_TIME,
    RATIO,
    SLOW_SHARE,
    TailFits,
    TailFitter,
)
from monitor_service.rule.work import Work

#: The shares of the first gap whose depths are worked out. The time is that between two of them, over ln 10.
SHARES = (0.8, 0.6, 0.45, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 1e-3, 1e-4)
_TIME_FROM, _TIME_TO = SHARES.index(0.1), SHARES.index(0.01)
# A tail begins where the gap is between these shares of its first size.
_MOST_SHARE, _LEAST_SHARE = 0.6, 0.04
# The record must reach a depth at which the gap is below this share.
_MOST_LAST_SHARE = 0.15
# A tail must stand five standard errors out of the noise, and fix its time and its amplitude to these shares.
_LEAST_SIGNAL, _MOST_TIME_ERROR, _MOST_AMPLITUDE_ERROR = 25.0, 0.4, 0.35
_LEAST_P_VALUE = 0.005
# An interval for the depth of 1% whose ends differ by more than this factor is of no use.
_WIDEST = 8.0
# What a tail adds to its χ² for each row that it leaves out. With Akaike's 2, noisy tails keep too much weight.
_COST_OF_A_ROW = 3.0
# A shape counts only if its slow mode holds this share of the first gap. No record could rule out every fainter one.
_LEAST_SLOW_MODE = 0.08
# Before the record is seen, one decay alone has this weight, and the other shapes share the rest.
_ONE_DECAY = 0.4
_PRIOR = np.append(_ONE_DECAY, np.full(len(RATIO) - 1, (1 - _ONE_DECAY) / (len(RATIO) - 1)))


class Estimate(NamedTuple):
    """The average of the fits.

    Attributes:
        best: The fit that has the most weight.
        first_gap: G(0) by that fit, and `share` G(first) / G(0).
        has_energy_scale: Whether measured energies set the scale, and not the heat.
        depths: For each of `SHARES`. Those before the best fit's tail are not to be trusted.
    """

    best: TailFits
    first_gap: float
    share: float
    has_energy_scale: bool
    p_value: float
    time: Interval
    depths: list[Interval]


class _Scale(NamedTuple):
    """By fit: G(0); G(first) / G(0); the gradient of that share's logarithm, and the variance that G(0) adds to it."""

    first_gap: Values
    share: Values
    gradient: Values
    variance: Values
    by_energy: Flags


def estimating(gap: Gap, alpha: float) -> Work[Estimate | NoFit]:
    firsts = _likely_firsts(gap)
    if not len(firsts):
        return NoFit.WEAK_SIGNAL
    fitter = TailFitter(gap.rows, gap.form, int(firsts[0]))
    plain = yield from fitter.one_decay(firsts)
    shares, times = np.abs(_scale_of(gap, plain).share), np.exp(plain.parameters[..., LOG_TIME])
    is_clear = (plain.signal >= _LEAST_SIGNAL) & (plain.degrees > 0)
    has_ended = shares * np.exp((plain.first - gap.rows.end[0]) / times) < _MOST_LAST_SHARE
    is_sharp = is_clear & (plain.covariance[..., LOG_TIME, LOG_TIME] < _MOST_TIME_ERROR**2)
    is_tail = is_sharp & (shares < _MOST_SHARE) & (shares > _LEAST_SHARE)
    p_values = chdtrc(np.maximum(plain.degrees, 1), plain.residual)
    is_one_decay = p_values > _LEAST_P_VALUE
    is_bent = bool((is_clear & ~is_one_decay & (shares < _MOST_SHARE)).any())
    failure = NoFit.NOT_ONE_DECAY if is_bent else NoFit.WEAK_SIGNAL
    if not (is_tail & is_one_decay & has_ended).any():
        is_shallow = (is_clear & is_one_decay).any() and not (is_clear & is_one_decay & has_ended).any()
        return NoFit.TOO_SHALLOW if is_shallow else failure

    fits = yield from fitter.every_shape(plain.at(is_tail[:, 0]))
    yield
    scale = _scale_of(gap, fits)
    is_allowed = (SLOW_SHARE * np.abs(scale.share) >= _LEAST_SLOW_MODE) | (SLOW_SHARE == 1)
    criterion = np.where(is_allowed, fits.residual - _COST_OF_A_ROW * fits.degrees, np.inf)
    weights = _PRIOR * np.exp((criterion.min() - criterion) / 2)
    *depths, time = _intervals(weights.ravel(), *_logarithms(fits, scale), alpha)
    if depths[_TIME_TO].high > _WIDEST * depths[_TIME_TO].low:
        return failure
    best = np.unravel_index(weights.argmax(), weights.shape)
    p_value = float(chdtrc(fits.degrees[best], fits.residual[best]))
    sizes = float(scale.first_gap[best]), float(scale.share[best])
    return Estimate(fits.at(best), *sizes, bool(scale.by_energy[best]), p_value, time, depths)


def _likely_firsts(gap: Gap) -> Steps:
    """The depths at which a tail may begin: none is so early that the curve has hardly moved."""
    rows = gap.rows
    firsts: Steps = np.unique(rows.begin[rows.begin > 0])[:-1]
    if gap.has_every_step or gap.form.has_levels or not len(firsts):
        return np.asarray(firsts[firsts > firsts.max(initial=0) / 1000])
    before = (rows.is_heat & (rows.end <= firsts[:, None])).astype(float)
    flowed, errors = np.abs(before @ rows.value), np.sqrt(rows.variances(before))
    most = (flowed - 3 * errors).max()
    if most <= 0:
        return firsts[:0]
    return firsts[int((flowed > 0.25 * most).argmax()) :]


def _scale_of(gap: Gap, fits: TailFits) -> _Scale:
    """G(0) is the heat before the tail plus the tail's amplitude. Where heat leaks, it is the gap in energy."""
    rows, parameters, one = gap.rows, fits.parameters, np.eye(5)
    before = (rows.is_heat & (rows.end <= fits.first[..., None])).astype(float)
    # Whether the energies can set the scale is judged on one decay, so that all shapes of a tail agree.
    variance, size = fits.covariance[:, :1, ENERGY, ENERGY], np.abs(parameters[:, :1, ENERGY])
    is_known = (np.sqrt(variance) < _MOST_AMPLITUDE_ERROR * size) & (gap.origin is not None)
    by_energy = np.broadcast_to(is_known, fits.first.shape)
    slopes = np.where(by_energy[..., None], -one[ENERGY_LEVEL], one[HEAT] + fits.first[..., None] * one[CURRENT_LEVEL])
    first_gap = np.where(by_energy, gap.origin or 0.0, -before @ rows.value) + (slopes * parameters).sum(axis=-1)
    amplitude = np.where(by_energy, parameters[..., ENERGY], parameters[..., HEAT])
    first_gap, amplitude = (np.where(np.abs(each) > 1e-100, each, 1e-100) for each in (first_gap, amplitude))
    gradient = one[np.where(by_energy, ENERGY, HEAT)] / amplitude[..., None] - slopes / first_gap[..., None]
    of_heat = rows.variances(before) / first_gap**2
    return _Scale(first_gap, amplitude / first_gap, gradient, np.where(by_energy, 0, of_heat), by_energy)


def _logarithms(fits: TailFits, scale: _Scale) -> tuple[Values, Values]:
    """For each of the depths and then for the time, and by fit: its logarithm, and that logarithm's standard error."""
    time, wanted = np.exp(fits.parameters[..., LOG_TIME]), np.log(np.array(SHARES)[:, None, None] / np.abs(scale.share))
    x = np.zeros(wanted.shape)
    for _ in range(6):
        # Newton's method for ln(shape(x)) = wanted. A share before the tail keeps the tail's first rate.
        later = np.maximum(x, 0)
        fast = (1 - SLOW_SHARE) * np.exp((1 - RATIO) * later)
        rate = (SLOW_SHARE + RATIO * fast) / (SLOW_SHARE + fast)
        x = later + (np.log(SLOW_SHARE + fast) - later - wanted) / rate
    by_share = time / rate
    values = np.array([np.maximum(fits.first + time * x, 0.01 * fits.first), time * x, by_share])
    of_time = (values[:, _TIME_TO] - values[:, _TIME_FROM]) / np.log(10)
    of_time[0] = of_time[1]
    value, by_log_time, by_share = np.concatenate([values, of_time[:, None]], axis=1)
    gradient = by_share[..., None] * scale.gradient + by_log_time[..., None] * np.eye(5)[LOG_TIME]
    variance = np.einsum("q...i,...ij,q...j->q...", gradient, fits.covariance, gradient) + by_share**2 * scale.variance
    errors = np.sqrt(np.maximum(variance, 0)) / value
    return np.log(value).reshape(len(value), -1), errors.clip(1e-6, 1.5).reshape(len(value), -1)


def _intervals(weights: Values, means: Values, errors: Values, alpha: float) -> list[Interval]:
    """The median and the central interval of each row's mixture of log-normal laws."""
    kept = weights > 1e-4 * weights.max()
    weights, means, errors = weights[kept] / weights[kept].sum(), means[:, None, kept], errors[:, None, kept]
    # Half of α is kept for the curves that no shape describes.
    levels = np.array([0.5, alpha / 4, 1 - alpha / 4])
    low, high = (means - 8 * errors).min(axis=2) + 0 * levels, (means + 8 * errors).max(axis=2) + 0 * levels
    for _ in range(16):
        middle = (low + high) / 2
        is_below = ndtr((middle[..., None] - means) / errors) @ weights < levels
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return [Interval(*each) for each in np.exp((low + high) / 2).tolist()]
