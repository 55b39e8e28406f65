"""A sampler that exchanges no energy, whose record is symmetric about C in every state.

Its record has the density γ(ω) Normal(ω; 0, σ_E²). At equilibrium, each Bohr frequency ν in play multiplies that by
cosh(uν/σ_E²), so any exchange makes the record wider. A stop therefore needs the record to be measurably wider.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor_service.model.config import RunConfig
from monitor_service.model.rates import Values, gaussian_frozen_variance, metropolis_frozen_variance
from monitor_service.model.verdict import RunWarning, WarningCode
from monitor_service.rule.guards import Evidence, Guard
from monitor_service.rule.guards.target import is_outside

# In standard errors: to show an exchange, and to show one after it was found absent. The second is higher because a
# frozen run is looked at for as long as it goes on.
_SHOWN = 3.3
_SHOWN_AFTER_ALL = 5.0
# A record that is wider by less than this says next to nothing about the state.
_LEAST_EXCESS = 0.01
# An exchange is absent once an excess of this size is ruled out. The paper's narrowest case, the 7-qubit chain at
# β = 1.5, has 6.6%.
_RULED_OUT = 0.05
# Nor is it ruled out on a larger error than this: a short record that is narrow by chance has too small an error too.
_LARGEST_ERROR = 0.02


def no_exchange_variance(config: RunConfig) -> float | None:
    """The mean of (ω - C)² with no exchange of energy, if the configuration tells it."""
    if config.no_exchange_variance is not None:
        return config.no_exchange_variance
    if config.rate is None or not config.resolution or config.beta is None:
        return None
    if config.rate_width is not None:
        return gaussian_frozen_variance(config.rate_width, config.resolution)
    return metropolis_frozen_variance(config.beta, config.resolution)


def events_to_show_exchange(config: RunConfig, square: float, fourth: float) -> float:
    """About how many events show an exchange, given the means of u² and u⁴. Infinite if none would do."""
    if not config.resolution or not (frozen := no_exchange_variance(config)):
        return 0.0
    if square <= (1 + _LEAST_EXCESS) * frozen:
        return math.inf
    return (fourth - square**2) * (_SHOWN / (square - frozen)) ** 2


class ExchangeGuard(Guard):
    def __init__(self, config: RunConfig) -> None:
        self._config = config
        self._frozen = no_exchange_variance(config) or 0.0
        self._absent = False
        self._in_doubt = False

    def observe(self, evidence: Evidence) -> None:
        frozen, square, error = self._frozen, evidence.square, evidence.square_error
        # An off-target record has another width for its own reasons, and cannot stop anyway.
        self._in_doubt = bool(frozen) and evidence.point is not None and not is_outside(self._config, evidence.point)
        if not self._in_doubt:
            return
        is_shown, is_shown_after_all, is_ruled_out = self._tests(square, error)
        if is_shown_after_all if self._absent else is_shown:
            self._absent = self._in_doubt = False
        elif is_ruled_out:
            self._absent = True

    @property
    def is_watching(self) -> bool:
        return bool(self._frozen)

    def effects(self, squares: Values, errors: Values, doubt: float) -> NDArray[np.int64]:
        """A number for each of many checkpoints, where equal numbers have the same effect on this guard.

        It is -1 where a relative change of `doubt` in the error, or a hundredth of that in the square, might alter it.
        """
        corners = 1 + doubt * np.array([[-0.01, -0.01, 0.01, 0.01], [-1, 1, -1, 1]])[..., None]
        shown, shown_after_all, ruled_out = self._tests(squares * corners[0], errors * corners[1])
        numbers = shown + 2 * shown_after_all + 4 * ruled_out
        return np.where((numbers == numbers[0]).all(axis=0) & ~np.isnan(errors), numbers[0], -1)

    def _tests(self, square: Any, error: Any) -> tuple[Any, Any, Any]:
        """Whether an exchange is shown, is shown after all, and is ruled out. For numbers, or for arrays."""
        frozen = self._frozen
        is_wider = square - frozen > _LEAST_EXCESS * frozen
        return (
            is_wider & (square - frozen > _SHOWN * error),
            is_wider & (square - frozen > _SHOWN_AFTER_ALL * error),
            (error < _LARGEST_ERROR * frozen) & (square + _SHOWN * error < (1 + _RULED_OUT) * frozen),
        )

    def warning(self, evidence: Evidence) -> RunWarning | None:
        if not (self._in_doubt and (self._absent or evidence.passes)):
            return None
        frozen, square, error = self._frozen, evidence.square, evidence.square_error
        seen = f"the mean of (omega - C)² is {square:.4g} ± {error:.2g}, and the rate alone gives {frozen:.4g}"
        values = {"variance": square, "variance_error": error, "no_exchange_variance": frozen}
        if not self._absent:
            message = f"{seen}; more events are needed to tell this sampler from one that exchanges no energy"
            return RunWarning(WarningCode.EXCHANGE_UNCONFIRMED, message, holds_stop=True, values=values)
        if square + _SHOWN_AFTER_ALL * error < frozen:
            cause = "no sampler with this rate is narrower than that, so check the rate and σ_E"
        else:
            cause = (
                "the sampler seems to exchange no energy, so the record says nothing of its state; check the couplings"
            )
        return RunWarning(WarningCode.NO_ENERGY_EXCHANGE, f"{seen}; {cause}", holds_stop=True, values=values)
