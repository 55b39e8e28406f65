"""A few wild values, which swell Λ and so shrink every distance that is measured by it."""

import math

import numpy as np

from monitor_service.rule.status import RunWarning
from monitor_service.rule.sums import Moments, Record

# Values are far out beyond this many standard deviations, which a Gaussian record reaches once in 5e8 events.
_FAR = 6.0
# They matter when they raise the variance of u³ by this factor. One value at 8 deviations in 15,000 doubles it.
_SWELLING = 1.5
# More far values than this may be a real, rare transition, unless they raise the deviation of u a hundredfold.
_FEW = 50
_ABSURD = 100.0
_NAMED = 5


class WildGuard:
    """Scans a window only when its extremes are far out, which a healthy record's are not."""

    def __init__(self, record: Record, center: float) -> None:
        self._record = record
        self._center = center
        self._scanned = 0
        self._least = self._greatest = (0.0, -1)

    def warning(self, window: Moments) -> RunWarning | None:
        """For a window of sample moments. Neither of its ends may go back."""
        least, greatest = self._extremes(window.start, window.end)
        reach = _FAR * math.sqrt(window.covariance[0][0])
        if not reach or max(greatest - window.mean[0], window.mean[0] - least) <= reach:
            return None
        values = self._record.column(window.start, window.end)
        bulk = values
        # Larger wild values hide smaller ones, so clip again.
        for _ in range(3):
            middle, reach = bulk.mean(), _FAR * bulk.std()
            kept = bulk[np.abs(bulk - middle) <= reach]
            if len(kept) == len(bulk) or kept.min() == kept.max():
                bulk = kept if bulk is values else bulk
                break
            bulk = kept
        wild = np.flatnonzero((values < bulk.min()) | (values > bulk.max()))
        if window.covariance[1][1] < _SWELLING * np.var(bulk * bulk * bulk, ddof=1):
            return None
        if len(wild) > _FEW and (bulk.min() == bulk.max() or values.std() < _ABSURD * bulk.std()):
            return None
        worst = np.sort(wild[np.argsort(-np.abs(values[wild]), kind="stable")[:_NAMED]])
        return wild_warning([(window.start + int(at), self._center + float(values[at])) for at in worst], len(wild))

    def _extremes(self, start: int, end: int) -> tuple[float, float]:
        if min(self._least[1], self._greatest[1]) < start:
            self._scanned, self._least, self._greatest = start, (math.inf, start), (-math.inf, start)
        for low in range(self._scanned, end, 2**16):
            values = self._record.column(low, min(low + 2**16, end))
            least, greatest = int(values.argmin()), int(values.argmax())
            if values[least] <= self._least[0]:
                self._least = (values.item(least), low + least)
            if values[greatest] >= self._greatest[0]:
                self._greatest = (values.item(greatest), low + greatest)
        self._scanned = end
        return self._least[0], self._greatest[0]


def wild_warning(worst: list[tuple[int, float]], count: int) -> RunWarning:
    named = ", ".join(f"index {index} (omega = {omega:.6g})" for index, omega in worst)
    others = f" and {count - len(worst)} more" if count > len(worst) else ""
    return RunWarning(
        "wild_values",
        f"Λ is swollen by values far outside the rest, which makes R_Λ too small: {named}{others}; check the readout",
        holds_stop=True,
    )
