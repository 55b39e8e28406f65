"""From the sums of an ensemble's starts to the rows of one curve: the gap between two starts, or one start's own."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from monitor_service.model.config import RunConfig
from monitor_service.rule.readings.curve import edges_of
from monitor_service.rule.readings.heat import EnergySeries
from monitor_service.rule.readings.survey import UNSEEN_EVENTS, UNSEEN_GROUPS, Survey
from monitor_service.rule.relaxation.tail import Form, Rows

# A covariance that is estimated from fewer groups than this for each row has too many directions that seem exact.
_GROUPS_PER_ROW = 3
_RIDGE = 1e-9
# The covariance is a difference of sums of squares, so a deviation below this share of the mean is lost in rounding.
_ROUNDING = 1e-6


class Gap(NamedTuple):
    """The curve G(t) that is fitted.

    Attributes:
        starts: The places of its one or two starts.
        origin: G(0) in energy, from the starts' declared energies, or None. For one start it is that start's energy.
            The energies after the first step stand in for those that are not declared.
        has_every_step: Whether the energies are those after every step.
    """

    starts: tuple[int, ...]
    rows: Rows
    form: Form
    origin: float | None
    has_every_step: bool


def gap_of(config: RunConfig, survey: Survey) -> Gap:
    curves, edges = survey.curves, edges_of(survey.counts.windows)[0]
    starts = _furthest_apart(config, survey)
    signs = np.array([1.0, -1.0])[: len(starts)]
    is_heat, end = np.tile([True, False], len(edges)), edges.repeat(2)
    begin = np.where(is_heat, np.append(0, edges[:-1]).repeat(2), end)
    each, between = curves.means(starts, len(end))
    value, covariance, groups = np.zeros(len(end)), -(between + between.T), np.full(len(end), np.inf)
    for start, sign, means in zip(starts, signs, each, strict=True):
        value += sign * (means.value + ~is_heat * curves.energy_origins[start])
        # The same floors as under the readings' errors.
        of_heat = UNSEEN_EVENTS * curves.heat_of_event / np.maximum(means.shots, 1)
        of_energy = UNSEEN_GROUPS * curves.energy_span / np.maximum(means.groups, 1)
        covariance += means.covariance + np.diag(np.where(is_heat, of_heat, of_energy) ** 2)
        covariance += np.diag((_ROUNDING * np.nan_to_num(means.value)) ** 2 / np.maximum(means.groups, 1))
        groups = np.minimum(groups, means.groups)
    # G(0) needs the curve from its beginning. One large, shallow group can leave the first rows with few groups.
    for is_series in (is_heat, ~is_heat & curves.has_every_step):
        groups[is_series] = np.minimum.accumulate(groups[is_series])
    covariance += np.diag(_RIDGE * covariance.diagonal())
    is_known = (groups >= config.min_batches) & (covariance.diagonal() > 0)
    # The heat in windows so early that they are never in a tail takes no part in a covariance that is inverted.
    is_known &= groups >= _GROUPS_PER_ROW * (is_known & (end > end[is_known].max(initial=0) / 64)).sum()
    (kept,) = is_known.nonzero()
    kept = kept[::-1]
    # Fitting with an estimated covariance, from G groups and for p rows, widens the true errors by about G / (G - p).
    most = groups[kept].max(initial=1.0)
    covariance *= (most / max(most - len(kept), most / 2)) ** 2
    rows = Rows(value[kept], covariance[np.ix_(kept, kept)], begin[kept], end[kept], is_heat[kept])

    declared = np.array([start.energy for start in config.starts] or [None], float)[list(starts)]
    origin = None if np.isnan(declared).any() else float(signs @ declared)
    if origin is None and curves.has_every_step and not rows.is_heat.all():
        origin = float(rows.value[~rows.is_heat][-1])
    energy = survey["energy"]
    assert isinstance(energy, EnergySeries)
    is_ledger = config.log_rate is not None and not (energy.leaks or energy.is_unaccounted.any())
    form = Form(is_ledger and not curves.has_every_step, has_levels=len(starts) == 1)
    return Gap(starts, rows, form, origin, curves.has_every_step)


def _furthest_apart(config: RunConfig, survey: Survey) -> tuple[int, ...]:
    """The two starts that differ most in their declared energies, or else in the heat of their shots."""
    if len(config.starts) < 3:
        return tuple(range(max(len(config.starts), 1)))
    energies = np.array([start.energy for start in config.starts], float)
    if np.isnan(energies).any():
        currents = survey["current"].means.value
        energies = np.nan_to_num(currents[:, ~np.isnan(currents).any(axis=0)]).sum(axis=1)
    return max(combinations(range(len(energies)), 2), key=lambda pair: abs(energies[pair[0]] - energies[pair[1]]))
