"""The one decoder under every reader of measured bits."""

import hashlib
import logging
from collections.abc import Iterable, Mapping
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor_service import GroupBatch, InvalidInputError
from sampler_adapters.bits.flips import as_bits, flip_group
from sampler_adapters.bits.manifest import BitField, EnergyReadout, Manifest

#: Tells what was assumed of a result, and what in it was left unread.
reading_log = logging.getLogger("sampler_adapters.bits")

Registers = Mapping[str, NDArray[np.bool_]]


def decode_bits(
    bits: ArrayLike | Mapping[str, ArrayLike], manifest: Manifest, *, keep_order: bool = False
) -> GroupBatch:
    """The groups in a circuit's measured bits: one for each shot, or for each one-ancilla schedule.

    The shots come out shuffled, in an order that their outcomes alone decide. Some vendors list them sorted, and the
    rule would then judge a biased prefix.

    Args:
        bits: A matrix with a row for each shot and **clbit 0 first**, the registers side by side in the manifest's
            order; or one such matrix for each register, by name. Leading axes run over sets of parameters.
        manifest: Where each field is, and what its values mean.
        keep_order: Leave the shots as they are listed, to match groups with rows. Do not give those to a run.

    Returns:
        Groups for `Run.record_batch`.
    """
    registers = as_registers(bits, manifest)
    return decode_as_listed(registers if keep_order else in_content_order(registers), manifest)


def joined_circuits(decoded: Iterable[tuple[Manifest, GroupBatch]]) -> GroupBatch:
    """The groups of a job's circuits in turn. Circuits that ran the same schedules give theirs pair by pair."""
    parts = []
    for first_pair, circuits in groupby(decoded, lambda each: each[0].first_pair):
        batches = [groups for _, groups in circuits]
        parts += batches if first_pair is None or len(batches) < 2 else [GroupBatch.paired(batches, first_pair)]
    return GroupBatch.join(parts)


def in_content_order(registers: Registers) -> Registers:
    """The registers, with the shots of each set of parameters in their `content_order`."""
    joined = np.concatenate(list(registers.values()), axis=2)
    if joined.shape[1] == 1:
        return registers
    orders = np.array([content_order(shots) for shots in joined])
    return {name: bits[np.arange(len(bits))[:, None], orders] for name, bits in registers.items()}


def decode_as_listed(registers: Registers, manifest: Manifest) -> GroupBatch:
    has_schedules, energy = manifest.has_schedules, manifest.energy

    def shares(readout: EnergyReadout) -> NDArray[np.float64]:
        by_shot = readout.shares(registers[readout.name])
        return np.asarray(by_shot.mean(axis=1) if has_schedules else _in_turn(by_shot, len(readout.bases)))

    if energy is None:
        groups = _flips(registers, manifest) if has_schedules else _weak_measurements(registers, manifest)
    else:
        energy_shares = shares(energy)
        if has_schedules:
            parts = _flips(registers, manifest)
        else:
            in_turn = {name: _in_turn(bits, len(energy.bases)) for name, bits in registers.items()}
            parts = _weak_measurements(in_turn, manifest)
        groups = energy.joined(parts, energy_shares)
    if manifest.observables:
        groups = groups.replace(
            observables={name: readout._values(shares(readout)) for name, readout in manifest.observables.items()}
        )
    return groups if manifest.start is None else groups.replace(start=manifest.start)


def _in_turn(by_set: NDArray[Any], bases: int) -> NDArray[Any]:
    """From sets of parameters that take the bases in turn, to shots that do."""
    return by_set.reshape(-1, bases, *by_set.shape[1:]).swapaxes(1, 2).reshape(-1, bases, *by_set.shape[2:])


def _flips(registers: Registers, manifest: Manifest) -> GroupBatch:
    assert manifest.after is not None
    if manifest.rounds is not None:
        clbits = manifest.after.start(np.arange(manifest.steps))[:, None] + np.arange(manifest.rounds.ancillas)
        return manifest.rounds.groups(registers[manifest.after.name][..., clbits])
    after = _read(registers, manifest.after, manifest.steps)
    if len(after) != len(manifest.schedules):
        raise InvalidInputError(
            f"the bits have {len(after)} sets of parameters; the manifest has {len(manifest.schedules)} schedules"
        )
    measured = None if manifest.before is None else _read(registers, manifest.before, manifest.steps)
    return GroupBatch.join(
        [
            flip_group(
                draws.frequency, draws.label, (draws.before or ()) if measured is None else measured[at], after[at]
            )
            for at, draws in enumerate(manifest.schedules)
        ]
    )


def _weak_measurements(registers: Registers, manifest: Manifest) -> GroupBatch:
    def read(field: BitField) -> NDArray[np.integer]:
        return _read(registers, field, manifest.steps).reshape(-1, manifest.steps)

    assert manifest.frequency is not None
    accepted = np.logical_and.reduce([read(condition.field) == condition.equals for condition in manifest.accept])
    return GroupBatch(
        np.array(manifest.grid)[read(manifest.frequency)[accepted]],
        None if manifest.label is None else read(manifest.label)[accepted],
        accepted.nonzero()[1] + 1,
        size=accepted.sum(axis=1),
        depth=manifest.steps,
    )


def as_registers(bits: ArrayLike | Mapping[str, ArrayLike], manifest: Manifest) -> Registers:
    """Each register as an array over parameter sets, shots and clbits."""
    if not isinstance(bits, Mapping):
        widths = list(manifest.registers.values())
        parts = np.split(_shaped("bits", bits, sum(widths)), np.cumsum(widths)[:-1], axis=2)
        return dict(zip(manifest.registers, parts, strict=True))
    if missing := [name for name in manifest.registers if name not in bits]:
        raise InvalidInputError(f"the result has no register {missing[0]!r}; it has {sorted(bits)}")
    if others := [name for name in bits if name not in manifest.registers]:
        reading_log.warning("These are not among the manifest's registers, and are not used: %.300s", others)
    registers = {name: _shaped(name, bits[name], width) for name, width in manifest.registers.items()}
    if len({register.shape[:2] for register in registers.values()}) > 1:
        raise InvalidInputError("the registers have different numbers of shots")
    return registers


def _shaped(name: str, values: ArrayLike, width: int) -> NDArray[np.bool_]:
    bits = as_bits(name, values)
    if bits.ndim < 2 or bits.shape[-1] != width or not bits.size:
        raise InvalidInputError(
            f"{name} has the shape {bits.shape}; the manifest needs a row of {width} bits for each shot", field=name
        )
    return bits.reshape(-1, *bits.shape[-2:])


def _read(registers: Registers, field: BitField, steps: int) -> NDArray[np.integer]:
    """A field's value by parameter set, shot and step."""
    bits, starts = registers[field.name], field.start(np.arange(steps))
    values = np.zeros((*bits.shape[:2], steps), np.min_scalar_type(2**field.width - 1))
    for k in range(field.width):
        values |= bits[:, :, starts + k].astype(values.dtype) << k
    return values


def content_order(bits: NDArray[np.bool_]) -> NDArray[np.intp]:
    """The rows of a matrix, with clbit 0 first, in a shuffled order that is the same however they were listed.

    The rule looks at a record as it grows, so equal outcomes must not come together, as they do in counts and from
    simulators that sort their shots. The order must not be drawn afresh either, since a resend has to match.
    Runs hold results in this order, so it is part of the store's format and must not change.

    >>> bits = np.array([[0, 0], [0, 1], [1, 1], [0, 1]], bool)
    >>> bool((bits[content_order(bits)] == bits[::-1][content_order(bits[::-1])]).all())
    True
    """
    if len(bits) < 2:
        return np.arange(len(bits))
    # Each shot as a big-endian number, so that sorting the bytes sorts the numbers.
    packed = np.ascontiguousarray(np.packbits(bits, axis=1, bitorder="little")[:, ::-1])
    numbers = packed.view(f"V{packed.shape[1]}").ravel()
    rising = numbers.argsort(kind="stable")
    numbers = numbers[rising]
    firsts = np.flatnonzero(np.concatenate([[True], numbers[1:] != numbers[:-1]]))
    counts = np.diff(firsts, append=len(numbers))
    tally = zip(numbers[firsts].tolist(), counts.tolist(), strict=True)
    seed = " ".join(f"{number.hex().lstrip('0') or '0'}:{count}" for number, count in tally).encode()
    # Sorting by hashed keys gives the same order in every NumPy release, which a Generator does not promise.
    keys = np.frombuffer(hashlib.shake_128(seed).digest(8 * len(bits)), "<u8")
    return rising[keys.argsort(kind="stable")]
