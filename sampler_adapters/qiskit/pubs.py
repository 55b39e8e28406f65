"""The parts of a job, each a circuit of any start and depth with its own manifest, and how much one job may hold."""

import copy
import json
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from monitor_service import InvalidInputError
from monitor_service.limits import MAX_BATCH_EVENTS, MAX_RUN_EVENTS
from sampler_adapters.bits import Manifest
from sampler_adapters.bits.strings import MAX_BITS, MAX_SHOTS
from sampler_adapters.physics.numerics import Values
from sampler_adapters.qiskit.compiled import MAX_JOB_SHOTS, Compiled, JobRoom, job_room
from sampler_adapters.qiskit.protocol import SamplerCircuit
from sampler_adapters.qiskit.saved import MAX_FILE_BYTES, MAX_INFLATED_BYTES

_log = logging.getLogger(__name__)

# Decoding takes about four bytes of memory for each bit. A job has more bits only if one group does.
_COMFORTABLE_BITS = 2**28


class Pub(NamedTuple):
    """A transpiled circuit, a row of values for each set of its parameters, and the shots of each set."""

    circuit: Any
    values: Values | None
    shots: int
    manifest: Manifest

    def for_qiskit(self) -> tuple[Any, Values | None, int]:
        """As a Sampler takes it. The circuit is a shallow copy, whose metadata is the manifest."""
        circuit = copy.copy(self.circuit)
        circuit.metadata = self.manifest.metadata
        return circuit, self.values, self.shots


class PubMaker:
    """Makes the pubs of one circuit, such as that of one start, on one backend. Each depth is transpiled once.

    Args:
        on_compiled: Is given each depth's circuit before any pub of it is made.
    """

    def __init__(
        self, sampler: SamplerCircuit, backend: Any, on_compiled: Callable[[Compiled], None] | None = None
    ) -> None:
        self.sampler, self._backend, self._on_compiled = sampler, backend, on_compiled
        self._compiled: dict[int, Compiled] = {}
        self._rooms: dict[int, JobRoom] = {}

    def compiled(self, depth: int) -> Compiled:
        if depth not in self._compiled:
            compiled = Compiled(self.sampler, self._backend, depth)
            if self._on_compiled is not None:
                self._on_compiled(compiled)
            self._compiled[depth] = compiled
        return self._compiled[depth]

    def pub(self, depth: int, schedules: int, shots_per_schedule: int, rng: np.random.Generator) -> Pub:
        """Fresh schedules. A circuit that has none spreads as many shots over the bases of the energy."""
        compiled = self.compiled(depth)
        drawn, manifest = self.sampler.draw(depth, schedules, rng)
        shots = shots_per_schedule
        if not manifest.has_schedules:
            shots = max(schedules * shots_per_schedule // (1 if drawn is None else len(drawn)), 1)
        return Pub(compiled.circuit, compiled.values(drawn), shots, manifest)

    def specimen(self, depth: int) -> Manifest:
        """The manifest of one group."""
        return self.sampler.draw(depth, 1, np.random.default_rng(0))[1]

    def room(self, depth: int) -> JobRoom:
        if depth not in self._rooms:
            self._rooms[depth] = job_room(self.compiled(depth).circuit, self.specimen(depth))
            _log.info("A job of that depth: %s", self._rooms[depth])
        return self._rooms[depth]


def most_schedules(
    parts: Sequence[tuple[PubMaker, int]], shots_per_schedule: int, *, is_ibm: bool, is_paid: bool, held: int = 0
) -> int:
    """How many schedules each pub of a job may have, so that the job can be submitted, read back and recorded.

    Args:
        parts: The maker and the depth of each pub.
        is_ibm: Whether IBM's limits for a job apply.
        is_paid: Whether to allow for the most events that the shots can give. A simulation can afford to find out.
        held: The events and groups that the run holds already.

    Raises:
        InvalidInputError: Not even one group of each pub fits.
    """
    limit, comfortable = _limits(parts, shots_per_schedule, is_ibm=is_ibm, is_paid=is_paid, held=held)
    return min(limit, comfortable)


def check_readable(maker: PubMaker, depth: int, schedules: int, shots_per_schedule: int, *, is_paid: bool) -> None:
    """Refuse a pub for a job that the user submits, if its result could not be read back and recorded."""
    limit, _ = _limits([(maker, depth)], shots_per_schedule, is_ibm=False, is_paid=is_paid, held=0)
    if schedules > limit:
        raise InvalidInputError(
            f"the result of {schedules:,} schedules of {shots_per_schedule:,} shots and {depth:,} steps might be too "
            f"large to attach; give a job at most {limit:,} schedules, over all its pubs",
            field="schedules",
        )


def _limits(
    parts: Sequence[tuple[PubMaker, int]], shots_per_schedule: int, *, is_ibm: bool, is_paid: bool, held: int
) -> tuple[int, int]:
    """The most schedules that the limits allow each pub, and the most that are decoded in comfort."""
    manifests = [maker.specimen(depth) for maker, depth in parts]
    bases = max(map(_bases, manifests))
    # All that follows is for one schedule of every pub. A register takes whole bytes.
    shots = shots_per_schedule * len(parts)
    bits = shots_per_schedule * sum(8 * math.ceil(width / 8) for each in manifests for width in each.registers.values())
    fixed_bytes = sum(len(json.dumps(each.metadata)) for each in manifests)
    drawn_bytes = sum(len(each.model_dump_json(include={"schedules", "rounds"})) / _bases(each) for each in manifests)
    limits = {
        "the shots of a job": min(MAX_SHOTS, MAX_JOB_SHOTS) // shots,
        "the bits of a result": min(MAX_BITS, 8 * MAX_INFLATED_BYTES) // bits,
        # Base64 has six bits in a byte.
        "the bytes of a saved result": int((MAX_FILE_BYTES - fixed_bytes) / (bits / 6 + drawn_bytes)),
    }
    if is_ibm:
        rooms = [(maker.room(depth), each) for (maker, depth), each in zip(parts, manifests, strict=True)]
        # Each pub gets an equal share. A circuit with no schedule is sent once, however many shots it has.
        shares = [room.most_schedules // len(parts) for room, each in rooms if each.has_schedules]
        limits["a job at IBM"] = min(shares, default=MAX_JOB_SHOTS)
    if is_paid:
        events = [_most_events(each, shots_per_schedule) for each in manifests]
        if max(events) * bases > MAX_BATCH_EVENTS:
            limits[f"the events of a group, {MAX_BATCH_EVENTS:,}"] = 0
        most = (MAX_RUN_EVENTS - held) // (sum(events) + len(parts))
        limits[f"the events of a run, {MAX_RUN_EVENTS:,}, of which it has {held:,}"] = most
    tightest = min(limits, key=limits.__getitem__)
    if limits[tightest] < bases:
        raise InvalidInputError(
            f"a group of {bases} × {shots_per_schedule:,} shots of {max(depth for _, depth in parts):,} steps could "
            f"pass the limit on {tightest}, so it is not submitted; lower --shots-per-schedule or --max-depth",
            field="shots_per_schedule",
        )
    return limits[tightest], max(_COMFORTABLE_BITS // bits, bases)


def _bases(manifest: Manifest) -> int:
    return len(manifest.energy.bases) if manifest.energy else 1


def _most_events(manifest: Manifest, shots: int) -> int:
    """The most events that the shots of one schedule can give."""
    rounds = manifest.rounds
    if rounds is None:
        return manifest.steps * shots
    return manifest.steps * rounds.ancillas * (1 if rounds.has_weights(manifest.steps, shots) else shots)
