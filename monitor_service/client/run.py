"""The handle through which a sampler feeds one run."""

import math
import warnings
from collections.abc import Mapping, Sized
from numbers import Integral, Real
from typing import NoReturn, Self

from numpy.typing import ArrayLike

from monitor_service.client.sender import Outbox, Sender
from monitor_service.errors import InvalidInputError, MonitorError
from monitor_service.limits import MAX_LABEL, MAX_OMEGA, MAX_STEP
from monitor_service.model.batches import EventBatch, GroupBatch, bad_event, bad_omega, load, whole_number
from monitor_service.model.position import ChainPosition, Position, undeclared_label
from monitor_service.rule.status import Status
from monitor_service.run_info import RunInfo


class Run:
    """An open run, from `MonitorClient.open_run`. Feed it from one thread at a time, and close it when done.

    Events go out from a background thread. A method that takes events refuses a bad one at once, with
    `InvalidInputError`, and the run goes on without it. It waits only when the buffer is full, and raises
    `UnavailableError` if the monitor then stays away; the events are kept even so, and must not be given again.

    It belongs to the process that opened it. A worker opens the run for itself, with the same name.
    """

    def __init__(
        self,
        sender: Sender,
        outbox: Outbox,
        position: Position,
        *,
        replays: bool,
        batch_events: int,
        buffer_events: int,
    ) -> None:
        self._sender = sender
        self._outbox = outbox
        self._position = position
        self._may_warn = not replays
        self._config = sender.run.config
        self._batch_events = batch_events
        self._buffer_events = buffer_events
        self._label_numbers = {name: number for number, name in enumerate(self._config.labels)}
        self._load = 0
        # The asyncio client turns this off, and waits away from its event loop.
        self._waits_for_room = True

    @property
    def info(self) -> RunInfo:
        """The run as it was when opened. With `offline`, its `id` is empty until the monitor has answered."""
        return self._sender.run

    @property
    def inherited_stop(self) -> bool:
        """Whether the run had stopped before it was opened here, so that the verdict is not about this sampler."""
        return self.info.status.should_stop

    @property
    def status(self) -> Status:
        """The monitor's latest answer. Reading it never waits."""
        return self._sender.status

    @property
    def should_stop(self) -> bool:
        """Whether the monitor has said stop. Raises the refusal, if one has ended the run."""
        if self._sender.inherited:
            self._refuse_other_process()
        self._sender.check()
        return self._sender.status.should_stop

    @property
    def next_index(self) -> int:
        """The index of the next event, or of this source's next group. On a resumed run it counts those stored."""
        return self._position.length

    @property
    def unsent(self) -> EventBatch | GroupBatch | None:
        """What the monitor has not acknowledged, if anything."""
        return None if self._sender.inherited else self._outbox.unsent()

    def record(self, omega: float, label: int | str | None = None, step: int | None = None) -> None:
        """Add one accepted transition to a chain. `label` is a number, or a name that the configuration declares."""
        self._check_open()
        position, config = self._chain_position(), self._config
        index = position.events
        if type(omega) is not float and not isinstance(omega, Real):
            raise bad_event("omega", index, f"is {omega!r:.40}, which is not a real number")
        try:
            omega = float(omega)
        except OverflowError:
            omega = math.inf
        if not abs(omega) <= MAX_OMEGA:
            raise bad_omega(index, omega)
        if label is not None:
            label = self._label_number(label, index)
        if step is not None:
            step = _whole("step", step, MAX_STEP, index)
        position.check_next(config, label is not None, step)
        self._outbox.add((omega, label, step))
        self._moved_to(ChainPosition(index + 1, label is not None, step, position.steps_done), 1)

    def record_group(
        self,
        omega: ArrayLike,
        label: ArrayLike | None = None,
        step: ArrayLike | None = None,
        *,
        depth: int,
        shots: int = 1,
        start: str | None = None,
        energy: float | None = None,
        observables: Mapping[str, float] | None = None,
        energy_by_step: ArrayLike | None = None,
        pair: int | None = None,
    ) -> None:
        """Add one complete group to an ensemble, also if it has no event. `GroupBatch` describes the arguments."""
        size = [len(omega) if isinstance(omega, Sized) else 1]
        self.record_batch(
            GroupBatch(
                omega,
                label,
                step,
                size=size,
                depth=depth,
                shots=shots,
                start=start,
                energy=energy,
                observables=_of_one_group(observables),
                energy_by_step=energy_by_step,
                pair=pair,
                first_index=self.next_index,
            )
        )

    def record_batch(self, batch: EventBatch | GroupBatch) -> None:
        """Add many events or groups: all of them, or none if one is refused."""
        self._check_open()
        position = self._position.after(batch, self.info.config)
        self._outbox.add(batch)
        self._moved_to(position, load(batch))

    def advance(self, steps_done: int) -> None:
        """Say that the sampler has finished this many steps, so that a step budget acts even with no events."""
        self._check_open()
        steps_done = whole_number("steps_done", steps_done, MAX_STEP)
        position = self._chain_position()
        if steps_done > position.steps_done:
            self._outbox.add(steps_done)
            self._moved_to(position._replace(steps_done=steps_done), 0)

    def flush(self) -> Status:
        """Wait until all that was recorded is committed, and return the status.

        Raises:
            UnavailableError: The monitor stayed away for the client's patience. The message says where the unsent
                events are saved. The run goes on trying until it is closed.
        """
        self._check_open()
        self._sender.flush()
        return self.status

    def close(self) -> None:
        """Flush, and let go of the run. It stays on the monitor, and can be opened again."""
        self._sender.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        self._refuse_other_process()

    def _refuse_other_process(self) -> NoReturn:
        raise MonitorError(
            f"run {self.info.name!r} belongs to the process that opened it; give a worker the run's name, and let it "
            "call open_run itself"
        )

    def _check_open(self) -> None:
        if self._sender.closed:
            if self._sender.inherited:
                self._refuse_other_process()
            raise InvalidInputError(f"run {self.info.name!r} is closed here; open it again")
        self._sender.check()

    def _chain_position(self) -> ChainPosition:
        if not isinstance(self._position, ChainPosition):
            raise InvalidInputError(f"run {self.info.name!r} is an ensemble; use record_group or record_batch")
        return self._position

    def _label_number(self, label: int | str, index: int) -> int:
        number = self._label_numbers.get(label) if isinstance(label, str) else _whole("label", label, MAX_LABEL, index)
        if number is None or 0 < len(self._label_numbers) <= number:
            raise undeclared_label(index, label, self.info.config)
        return number

    def _moved_to(self, position: Position, added: int) -> None:
        self._position, self._load = position, self._load + added
        if self._may_warn and self._sender.run.id:
            self._may_warn = False
            if self.inherited_stop:
                warnings.warn(inherited_stop_message(self.info), InheritedStopWarning, stacklevel=3)
        if self._load - self._sender.acknowledged >= self._batch_events:
            self._sender.hurry()
        if self._waits_for_room and self._is_full():
            self._wait_for_room()

    def _is_full(self) -> bool:
        return self._load - self._sender.acknowledged > self._buffer_events

    def _wait_for_room(self) -> None:
        self._sender.wait_until(lambda: not self._is_full())


class InheritedStopWarning(UserWarning):
    """Events were recorded to a run that had stopped before it was opened. They cannot change its verdict."""


def inherited_stop_message(run: RunInfo) -> str:
    return (
        f"run {run.name!r} had already stopped ({run.status.reason}) on {run.status.events:,} earlier events, so its "
        'verdict says nothing about this sampler; for a new one, use another name or if_exists="new"'
    )


def _whole(field: str, value: int, most: int, index: int) -> int:
    if (type(value) is int or isinstance(value, Integral)) and 0 <= value <= most:
        return int(value)
    if isinstance(value, Real) and 0 <= value <= most and value == int(value):
        return int(value)
    raise bad_event(field, index, f"is {value!r:.40}; it must be a whole number from 0 to {most}")


def _of_one_group(observables: Mapping[str, float] | None) -> Mapping[str, ArrayLike] | None:
    """Each value as a column. `GroupBatch` refuses what is no mapping."""
    return {name: [value] for name, value in observables.items()} if isinstance(observables, Mapping) else observables
