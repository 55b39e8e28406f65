"""What a rule answers."""

from monitor_service.model.verdict import Verdict
from monitor_service.report.rows import as_html, as_text


class Status(Verdict):
    # A subclass, so that the data knows nothing of the report.
    __doc__ = Verdict.__doc__

    def __str__(self) -> str:
        """The verdict in words."""
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)
