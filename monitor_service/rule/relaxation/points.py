"""The curve as the record shows it, with no fit but for what lies beyond the points, as shares of the first gap."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from monitor_service.model.rates import Values
from monitor_service.model.relaxation import GapPoint
from monitor_service.rule.readings.curve import Steps
from monitor_service.rule.relaxation.estimate import Estimate
from monitor_service.rule.relaxation.gap import Gap
from monitor_service.rule.relaxation.tail import CURRENT_LEVEL, ENERGY_LEVEL, HEAT, LOG_TIME, Rows

# The heat still to flow after this many relaxation times is taken from the fit, since the record has only noise.
_HORIZON = 6.0
# A first gap must be this many standard errors, or nothing can be a share of it.
_LEAST_FIRST_GAP = 3.0


class _Line(NamedTuple):
    """By depth, G = weights @ rows + constant."""

    depth: Steps
    weights: Values
    constant: Values


def points_of(gap: Gap, estimate: Estimate | None, alpha: float) -> tuple[str, tuple[GapPoint, ...]]:
    """The basis, and the points."""
    rows, one = gap.rows, np.eye(len(gap.rows.value))
    has_energies, has_heat = gap.origin is not None and not rows.is_heat.all(), bool(rows.is_heat.any())
    if estimate is not None and has_heat and not (gap.has_every_step or estimate.has_energy_scale):
        best = estimate.best.parameters
        horizon = estimate.best.first + _HORIZON * np.exp(best[LOG_TIME])
        line = _heat_to_come(rows, one[0] * 0, best[CURRENT_LEVEL], max(horizon, rows.end[rows.is_heat][-1]))
        beyond = best[HEAT] * np.exp((estimate.best.first - line.depth[-1]) / np.exp(best[LOG_TIME]))
        line, basis = line._replace(constant=line.constant + beyond), "energy" if gap.form.is_ledger else "current"
    elif gap.form.is_ledger and gap.origin is not None and has_heat and not gap.form.has_levels:
        flowed = _heat_to_come(rows, one[0] * 0, 0.0, np.inf)
        line, basis = _Line(flowed.depth, flowed.weights - flowed.weights[0], flowed.constant + gap.origin), "energy"
    elif has_energies:
        line, basis = _energies(gap, estimate), "energy"
    elif has_heat:
        # One start's last window stands for the current at which it settles.
        last = int(rows.is_heat.argmax())
        level = one[last] / (rows.end - rows.begin)[last] * gap.form.has_levels
        line, basis = _heat_to_come(rows, level, 0.0, np.inf), "current"
    else:
        return "energy", ()
    values = line.weights @ rows.value + line.constant
    errors = np.sqrt(np.maximum(rows.variances(line.weights), 0))
    if not abs(values[0]) > max(_LEAST_FIRST_GAP * errors[0], 1e-9 * np.abs(values).max()):
        return basis, ()
    # The first gap's own error moves every share.
    shares = values / values[0]
    weights = (line.weights - shares[:, None] * line.weights[0]) / values[0]
    margins = -ndtri(alpha / 2) * np.sqrt(np.maximum(rows.variances(weights), 0))
    # The first point is 1 by definition, and the last of the heat to come is the fit's own.
    is_measured = (margins > 0) & line.weights.any(axis=1)
    columns = (each[is_measured].tolist() for each in (line.depth, shares, shares - margins, shares + margins))
    return basis, tuple(map(GapPoint, *columns))


def _heat_to_come(rows: Rows, level_weights: Values, level: float, horizon: float) -> _Line:
    """Minus the heat from each depth to the last within the horizon, less that of a level current.

    That current is `level`, plus `level_weights` @ rows.
    """
    is_used = rows.is_heat & (rows.end <= horizon)
    depth = np.append(0, rows.end[is_used][::-1])
    steps = depth[-1] - depth
    weights = np.outer(steps, level_weights) - (is_used & (rows.begin >= depth[:, None]))
    return _Line(depth, weights, steps * float(level))


def _energies(gap: Gap, estimate: Estimate | None) -> _Line:
    """The measured energies. Without a fit, one start's last energy stands for the one at which it settles."""
    rows = gap.rows
    measured = np.eye(len(rows.value))[~rows.is_heat][::-1]
    weights, constant = np.vstack([0 * measured[0], measured]), np.append(gap.origin or 0.0, np.zeros(len(measured)))
    if estimate is not None:
        constant -= estimate.best.parameters[ENERGY_LEVEL]
    elif gap.form.has_levels:
        weights -= measured[-1]
    return _Line(np.append(0, rows.end[~rows.is_heat][::-1]), weights, constant)
