"""Records with no variance, in one direction or in both."""

from monitor_service.model.verdict import Checkpoint, RunWarning, WarningCode
from monitor_service.rule.guards import Evidence, Guard

DEGENERATE_CODES = frozenset({WarningCode.DEGENERATE, WarningCode.DISPLACED_WITHOUT_VARIANCE})
_USE_STEADY = "if the ancillas have one fixed splitting, use --goal steady, on an ensemble"
#: For a record that has had one value throughout. Nothing in it tells these two causes apart.
CLICKS_OR_STUCK = f"{_USE_STEADY}; if not, the readout is stuck"


class VarianceGuard(Guard):
    def warning(self, evidence: Evidence) -> RunWarning | None:
        return None if evidence.point is None else _variance_warning(evidence.point, evidence.variance)


def _variance_warning(checkpoint: Checkpoint, variance: float) -> RunWarning | None:
    if checkpoint.dimensions == 0 or variance == 0:
        return RunWarning(
            WarningCode.DEGENERATE,
            f"omega is constant in the window, so the record says nothing about equilibrium; {CLICKS_OR_STUCK}",
            holds_stop=True,
        )
    if checkpoint.dimensions == 1:
        return RunWarning(
            WarningCode.REDUCED_SUBSPACE,
            "(omega - C)³ is a linear function of omega in this record, as with a coarse register, so Λ is singular; "
            f"the rule judges the one direction that has variance; {_USE_STEADY}",
        )
    if checkpoint.floored:
        # Along a clamped direction, a displacement of the clamp's width is a distance of 1.
        if checkpoint.distance is None or checkpoint.distance > 1:
            return RunWarning(
                WarningCode.DISPLACED_WITHOUT_VARIANCE,
                "Λ is singular and the mean is off target where the record has no variance, so the run cannot pass; "
                f"{_USE_STEADY}; if not, check that the frequency grid is symmetric about C",
                holds_stop=True,
            )
        return RunWarning(WarningCode.EIGENVALUE_FLOOR, "Λ is singular, and the radii rest on a clamped eigenvalue")
    return None
