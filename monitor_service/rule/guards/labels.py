"""A declared jump that never happens."""

from monitor_service.model.config import RunConfig
from monitor_service.model.verdict import RunWarning, WarningCode
from monitor_service.rule.guards import Evidence, Guard
from monitor_service.rule.tally import Tally

# A label that is a tenth as likely as the average one is missed in this many events per label with probability e^-20.
_EVENTS_PER_LABEL = 200
_NAMED_LABELS = 8


class LabelGuard(Guard):
    def __init__(self, config: RunConfig, tally: Tally) -> None:
        self._labels = config.labels
        self._tally = tally

    def warning(self, evidence: Evidence) -> RunWarning | None:
        # The tally has the whole batch, and the checkpoint may lie within that.
        events, first_seen = evidence.events, self._tally.first_seen
        if not first_seen or events < _EVENTS_PER_LABEL * len(self._labels) or min(first_seen.values()) >= events:
            return None
        if len(first_seen) == len(self._labels) and max(first_seen.values()) < events:
            return None
        missing = [name for label, name in enumerate(self._labels) if first_seen.get(label, events) >= events]
        named = ", ".join(map(repr, missing[:_NAMED_LABELS]))
        if len(missing) > _NAMED_LABELS:
            named += f" and {len(missing) - _NAMED_LABELS} more"
        message = f"no event has the label {named}; without those jumps the sampler may not reach every state"
        return RunWarning(WarningCode.MISSING_LABELS, message)
