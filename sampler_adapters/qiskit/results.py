"""From any Qiskit result to events. Results are told by their shape, so that saved ones need no Qiskit."""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from monitor_service import GroupBatch, InvalidInputError
from sampler_adapters.bits import Manifest, decode_bits
from sampler_adapters.bits.decoder import (
    Registers,
    as_registers,
    decode_as_listed,
    in_content_order,
    joined_circuits,
    reading_log,
)
from sampler_adapters.bits.flips import as_bits
from sampler_adapters.bits.manifest import METADATA_KEY
from sampler_adapters.bits.strings import BitOrder, bits_from_counts, bits_from_memory, check_size, check_width

__all__ = ["Decoded", "decode_result", "inspect_result"]


class Decoded(NamedTuple):
    """A result, ready for a run.

    Attributes:
        origin: The file or job that it came from, for messages.
        groups: The result's events.
        manifests: The manifests that decoded the result.
        digest: A hash of the bits and schedules, which is the same whether the job came by its id or as a file, and
            however its shots were listed.
        as_listed: Decodes the result with its shots in the vendor's order, as release 0.1 stored results. None if
            `groups` is in that order already.
        listed_digest: The digest in the vendor's order.
    """

    origin: str
    groups: GroupBatch
    manifests: tuple[Manifest, ...]
    digest: str
    as_listed: Callable[[], GroupBatch] | None = None
    listed_digest: str | None = None


class _Circuit(NamedTuple):
    """What one circuit measured: arrays by register, counts, or memory strings.

    `is_qiskits` says that it came in one of Qiskit's own structures, which settles the order of its bits.
    """

    data: Any
    metadata: Any = None
    layout: Any = None
    is_qiskits: bool = False


def decode_result(result: Any, manifest: Manifest | None = None, *, bit_order: BitOrder | None = None) -> GroupBatch:
    """The groups in a result, circuit after circuit.

    Args:
        result: A Sampler's or an Executor's result or one pub of it, a backend's `Result`, a list of memory strings,
            or counts. Each circuit's shots are shuffled, as by `decode_bits`, and must never be joined into a chain.
        manifest: By default, the one in each circuit's metadata.
        bit_order: Where bit 0 stands in bare strings and counts: "zero-first", as in Braket and Cirq, or "zero-last",
            as in Qiskit. By default Qiskit's is assumed, with a note.

    Returns:
        Groups for `Run.record_batch`.
    """
    circuits = measured_bits(result, manifest, bit_order, strict=False)
    return joined_circuits((used, decode_bits(bits, used)) for used, bits in circuits)


def inspect_result(
    result: Any, origin: str, manifest: Manifest | None = None, *, bit_order: BitOrder | None = None
) -> Decoded:
    """As `decode_result`, for a result made elsewhere: a manifest that contradicts the result's own is refused.

    Args:
        result: As for `decode_result`.
        origin: The file or job that it came from, for messages.
        manifest: By default, the one in each circuit's metadata.
        bit_order: As for `decode_result`.

    Returns:
        The result's groups, with what an `Attachment` needs to count it once.
    """
    try:
        listed = list(measured_bits(result, manifest, bit_order, strict=True))
        shuffled = [(used, in_content_order(bits)) for used, bits in listed]
        decoded = Decoded(origin, _decode(shuffled), tuple(used for used, _ in listed), _digest(shuffled))
    except InvalidInputError as error:
        raise InvalidInputError(f"{origin}: {error}") from None
    if (listed_digest := _digest(listed)) == decoded.digest:
        return decoded
    return decoded._replace(as_listed=lambda: _decode(listed), listed_digest=listed_digest)


def _decode(circuits: list[tuple[Manifest, Registers]]) -> GroupBatch:
    return joined_circuits((manifest, decode_as_listed(bits, manifest)) for manifest, bits in circuits)


def _digest(circuits: list[tuple[Manifest, Registers]]) -> str:
    """A hash of the bits and schedules. Runs know their results by it, so it must not change."""
    digest = hashlib.sha256()
    for manifest, bits in circuits:
        for name in sorted(bits):
            digest.update(repr(bits[name].shape).encode() + np.packbits(bits[name]).tobytes())
        for schedule in manifest.schedules:
            digest.update(np.array(schedule.frequency, "<f8").tobytes())
        if manifest.rounds is not None:
            digest.update((manifest.rounds.frequency + manifest.rounds.before).encode())
    return digest.hexdigest()[:32]


def check_bit_order(order: object) -> None:
    if order is not None and order not in get_args(BitOrder):
        raise InvalidInputError(f"bit_order is {order!r}; it must be 'zero-first' or 'zero-last'", field="bit_order")


def measured_bits(
    result: Any, given: Manifest | None, order: BitOrder | None, *, strict: bool
) -> Iterator[tuple[Manifest, Mapping[str, NDArray[np.bool_]]]]:
    check_bit_order(order)
    circuits = _circuits(result)
    if not circuits:
        raise InvalidInputError("the result is empty")
    # One manifest's schedules may be spread over several circuits, as Aer spreads a sweep.
    for manifest, alike in groupby(circuits, lambda circuit: _manifest(circuit, given, strict)):
        parts = [as_registers(_bits(circuit, manifest, _order_of(circuit, order)), manifest) for circuit in alike]
        if not (manifest.has_schedules or manifest.energy) or len(parts) == 1:
            yield from ((manifest, part) for part in parts)
        elif len({bits.shape[1] for part in parts for bits in part.values()}) > 1:
            raise InvalidInputError("circuits that share a manifest's schedules have different numbers of shots")
        else:
            yield manifest, {name: np.concatenate([part[name] for part in parts]) for name in manifest.registers}


def _order_of(circuit: _Circuit, given: BitOrder | None) -> BitOrder:
    """Only bare strings and counts leave the order open."""
    values = circuit.data.values() if isinstance(circuit.data, Mapping) else [circuit.data]
    if circuit.is_qiskits or not any(np.isscalar(value) or _holds_strings(value) for value in values):
        if given == "zero-first":
            reading_log.warning("--bit-order is not used for a result whose own format says where bit 0 is.")
        return "zero-last"
    if given is None:
        reading_log.warning(
            "Bit 0 is assumed to be the last digit of each string, as in Qiskit. Braket and Cirq put it first: "
            "for theirs give --bit-order zero-first (bit_order='zero-first')."
        )
    return given or "zero-last"


def _manifest(circuit: _Circuit, given: Manifest | None, strict: bool) -> Manifest:
    carried = _entry(circuit.metadata, METADATA_KEY)
    if given is not None and (carried is None or not strict):
        return given
    if carried is None:
        raise InvalidInputError("the result carries no manifest in its circuit's metadata; give one (--manifest)")
    manifest = Manifest.parse(carried, "the manifest in the circuit's metadata")
    if given is not None and (differing := [name for name, value in given if getattr(manifest, name) != value]):
        raise InvalidInputError(f"the manifest given and the result's own differ in {', '.join(differing)}")
    return manifest


def _circuits(result: Any) -> list[_Circuit]:
    if hasattr(result, "results") and hasattr(result, "to_dict"):
        result = result.to_dict()
    if isinstance(experiments := _entry(result, "results"), list):
        return [_experiment(experiment) for experiment in experiments]
    if isinstance(result, Mapping):
        if "__type__" in result:
            raise InvalidInputError(f"this is not a result with measured bits, but {result['__type__']!r:.60}")
        # Qiskit's `Counts` is a mapping with this attribute.
        return [_Circuit(result, None, getattr(result, "creg_sizes", None), hasattr(result, "creg_sizes"))]
    if hasattr(result, "metadata") and hasattr(getattr(result, "data", None), "items"):
        return [_Circuit(dict(result.data.items()), _entry(result.metadata, "circuit_metadata"))]
    if isinstance(result, str | bytes | np.ndarray) or not hasattr(result, "__getitem__"):
        raise InvalidInputError(f"this is not a result with measured bits, but {type(result).__name__}")
    items = list(result)
    if items and isinstance(items[0], str):
        return [_Circuit(items)]
    # An Executor returns no circuit metadata, but hands its program's passthrough_data back.
    shared = getattr(result, "passthrough_data", None)
    return [part._replace(metadata=part.metadata or shared) for item in items for part in _circuits(item)]


def _experiment(experiment: Any) -> _Circuit:
    if _entry(experiment, "success") is False:
        raise InvalidInputError(f"a circuit failed: {_entry(experiment, 'status')}")
    data, header = _entry(experiment, "data"), _entry(experiment, "header")
    if isinstance(data, Mapping) and any(_entry(register, "samples") is not None for register in data.values()):
        # IBM's REST interface, whose pubs stand where a backend's experiments do.
        return _Circuit(data, _entry(_entry(experiment, "metadata"), "circuit_metadata"), is_qiskits=True)
    memory = _entry(data, "memory")
    shots = memory if isinstance(memory, list | np.ndarray) and len(memory) else _entry(data, "counts")
    if not isinstance(shots, list | np.ndarray | Mapping):
        raise InvalidInputError("a circuit's result has neither memory nor counts")
    # A chain on Aer saves its state vector, to go on from it.
    if others := [key for key in data if key not in ("memory", "counts", "statevector")]:
        reading_log.warning("These are neither memory nor counts, and are not used: %.300s", others)
    return _Circuit(shots, _entry(header, "metadata"), _entry(header, "creg_sizes"), is_qiskits=True)


def _bits(circuit: _Circuit, manifest: Manifest, order: BitOrder) -> Mapping[str, NDArray[Any]]:
    data = circuit.data
    if not len(data):
        raise InvalidInputError("the result is empty: its circuit measured nothing")
    if isinstance(data, Mapping) and not all(map(np.isscalar, data.values())):
        if any(str(name).endswith("_iq") for name in data) and not manifest.registers.keys() <= data.keys():
            raise InvalidInputError("the result holds IQ data, not bits; run with classified measurements")
        widths = manifest.registers
        flips = {f"measurement_flips.{name}" for name in widths}
        return {
            name: _unflipped(name, _register(name, value, widths[name], order), data) if name in widths else value
            for name, value in data.items()
            if name not in flips
        }
    layout = _layout(circuit.layout) if circuit.layout else manifest.registers
    sizes = list(layout.values())
    bits = bits_from_counts(data, sizes, order) if isinstance(data, Mapping) else bits_from_memory(data, sizes, order)
    # A result that names its own registers leaves no doubt of their widths.
    if not circuit.layout:
        check_width(data, sizes)
    return dict(zip(layout, np.split(bits, np.cumsum(sizes)[:-1], axis=1), strict=True))


def _layout(sizes: Sequence[Any]) -> dict[str, int]:
    try:
        layout = {str(name): int(width) for name, width in sizes if width}
    except (TypeError, ValueError, OverflowError):
        layout = {}
    if min(layout.values(), default=0) < 1:
        raise InvalidInputError(f"creg_sizes is {sizes!r:.60}; it must list each register's name and width")
    return layout


def _register(name: str, value: Any, width: int, order: BitOrder) -> NDArray[np.bool_]:
    if isinstance(value, Mapping) and "samples" not in value:
        raise InvalidInputError(
            f"{name} has counts of its own, which do not say what went with the other registers; save every shot"
        )
    if isinstance(value, Mapping):
        if value.get("num_bits", width) != width:
            raise InvalidInputError(f"{name} has {value['num_bits']!r:.20} bits, and the manifest says {width}")
        if others := [key for key in value if key not in ("samples", "num_bits")]:
            reading_log.warning("These stand beside the samples of %s, and are not used: %.300s", name, others)
        return _from_strings(name, value["samples"], width, "zero-last")
    if _holds_strings(value):
        return _from_strings(name, value, width, order)
    if hasattr(value, "num_bits"):
        return _unpack(name, value.array, value.num_bits)
    if isinstance(value, np.ndarray) and value.dtype.kind == "c":
        raise InvalidInputError(f"{name} holds IQ data, not bits; run with classified measurements")
    # An Executor's arrays have clbit 0 first already.
    bits = as_bits(name, value)
    check_size(math.prod(bits.shape[:-1]), math.prod(bits.shape[-1:]))
    return bits


def _unflipped(name: str, bits: NDArray[np.bool_], data: Mapping[str, Any]) -> NDArray[np.bool_]:
    """Where an Executor twirled a measurement, it says which bits it flipped."""
    if (flips := data.get(f"measurement_flips.{name}")) is None:
        return bits
    flips = as_bits(f"measurement_flips.{name}", flips)
    if flips.ndim != bits.ndim or any(n not in (1, m) for n, m in zip(flips.shape, bits.shape, strict=True)):
        raise InvalidInputError(f"measurement_flips.{name} has the shape {flips.shape}, and {name} {bits.shape}")
    return np.not_equal(bits, flips)


def _holds_strings(value: Any) -> bool:
    while isinstance(value, list | tuple) and value:
        value = value[0]
    return isinstance(value, str) or (isinstance(value, np.ndarray) and value.dtype.kind == "U")


def _from_strings(name: str, shots: Any, width: int, order: BitOrder) -> NDArray[np.bool_]:
    """One register's shots, in a list for each set of parameters if there are several."""
    try:
        nested = np.array(shots, object)
    except ValueError:
        nested = np.array(None)
    if not nested.ndim or not all(isinstance(shot, str) for shot in nested.flat):
        raise InvalidInputError(f"{name} must list a string of bits for each shot, with as many shots in every list")
    try:
        bits = bits_from_memory(nested.ravel().tolist(), [width], order)
        check_width(nested.flat, [width])
    except InvalidInputError as error:
        raise InvalidInputError(f"{name}: {error}") from None
    return bits.reshape(*nested.shape, width)


def _unpack(name: str, packed: Any, width: Any) -> NDArray[np.bool_]:
    """A `BitArray` is big-endian, and its first byte is padded with bits that need not be 0."""
    well_typed = isinstance(packed, np.ndarray) and packed.dtype == np.uint8 and isinstance(width, int | np.integer)
    if not well_typed or packed.ndim < 2 or width < 1 or packed.shape[-1] != (width + 7) // 8:
        raise InvalidInputError(f"{name} is damaged: its bytes do not hold {width!r:.20} bits for each shot")
    check_size(math.prod(packed.shape[:-1]), width)
    return np.unpackbits(packed[..., ::-1], axis=-1, count=width, bitorder="little").view(bool)


def _entry(mapping: Any, key: str) -> Any:
    return mapping.get(key) if isinstance(mapping, Mapping) else None
