"""Where a chain's record stands, and what may come next."""

from typing import NamedTuple

from monitor_service.errors import InvalidInputError
from monitor_service.limits import MAX_RUN_EVENTS
from monitor_service.rule.config import RunConfig
from monitor_service.rule.events import EventBatch, bad_event, step_goes_back


class ChainPosition(NamedTuple):
    """The end of a record. The client and the server both check new events against it."""

    events: int = 0
    labelled: bool = False
    last_step: int | None = None
    steps_done: int = 0

    @property
    def steps(self) -> int | None:
        return max(self.last_step or 0, self.steps_done) or self.last_step

    def after(self, batch: EventBatch, config: RunConfig) -> "ChainPosition":
        """The position once the batch is added.

        Raises:
            InvalidInputError: The batch cannot follow here.
        """
        steps_done = max(self.steps_done, batch.steps_done)
        if not len(batch):
            return self._replace(steps_done=steps_done)
        self.check_next(config, batch.label is not None, None if batch.step is None else batch.step.item(0))
        if self.events + len(batch) > MAX_RUN_EVENTS:
            raise InvalidInputError(f"a run holds at most {MAX_RUN_EVENTS:,} events", field="omega")
        if config.labels and batch.label is not None and batch.label.max() >= len(config.labels):
            at = int((batch.label >= len(config.labels)).argmax())
            raise undeclared_label(self.events + at, batch.label.item(at), config)
        last_step = None if batch.step is None else batch.step.item(-1)
        return ChainPosition(self.events + len(batch), batch.label is not None, last_step, steps_done)

    def check_next(self, config: RunConfig, labelled: bool, step: int | None) -> None:
        """Refuse a next event that lacks a column of the record, adds one, or is too early."""
        if self.events and labelled != self.labelled:
            raise _uneven("label", self.events, labelled)
        if self.events and (step is None) != (self.last_step is None):
            raise _uneven("step", self.events, step is not None)
        if step is None:
            if config.needs_steps:
                raise bad_event("step", self.events, "is missing; max_steps and check_every_steps need every step")
        elif self.last_step is not None and step < self.last_step:
            raise step_goes_back(self.events, step, self.last_step)
        elif self.steps_done and step <= self.steps_done:
            raise bad_event("step", self.events, f"goes back to {step}, but {self.steps_done} steps were reported done")


def undeclared_label(index: int, label: int | str, config: RunConfig) -> InvalidInputError:
    return bad_event(
        "label", index, f"is {label!r}, but the configuration declares {len(config.labels)} labels, and not that one"
    )


def _uneven(field: str, index: int, given: bool) -> InvalidInputError:
    problem = "is given, but earlier events have none" if given else "is missing, but earlier events have one"
    return bad_event(field, index, f"{problem}; give it for all events of a run or for none")
