"""Result files, as `RuntimeEncoder` writes them, and the Executor's raw results, which Runtime's Sampler also gets.

`RuntimeDecoder` imports whatever modules a file names, and inflates without limit. This module reads with NumPy alone.
"""

import base64
import io
import json
import math
import zlib
from collections import Counter
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError
from monitor_service.files.source import Kind, kind_of, open_source
from sampler_adapters.bits import Manifest
from sampler_adapters.bits.decoder import reading_log
from sampler_adapters.bits.strings import BitOrder
from sampler_adapters.qiskit.results import Decoded, inspect_result, measured_bits

__all__ = ["load_result", "read_result", "save_result"]

MAX_FILE_BYTES = 256 * 2**20
MAX_INFLATED_BYTES = 128 * 2**20
# NumPy itself refuses a header of over 10,000 bytes.
_HEADER_BYTES = 2**14


def read_result(path: str | Path, manifest: Manifest | None = None, *, bit_order: BitOrder | None = None) -> Decoded:
    """Decode a file by the manifest beside it, or else the one given, or else its own.

    Args:
        path: As for `load_result`.
        manifest: For a result that has none beside it.
        bit_order: As for `decode_result`.

    Returns:
        What an `Attachment` takes.
    """
    beside = manifest_beside(Path(path))
    result, used = load_result(path), Manifest.read(beside) if beside.exists() else manifest
    if manifest is not None and used != manifest:
        reading_log.warning("%s is decoded by %s, which differs from the manifest given.", path, beside.name)
    return inspect_result(result, str(path), used, bit_order=bit_order)


def manifest_beside(path: Path) -> Path:
    """Where a result's own manifest may be: `job.manifest.json` for `job.json`."""
    plain = path.with_suffix("") if path.suffix.lower() in (".gz", ".bz2", ".xz") else path
    return plain.with_suffix(".manifest.json")


def load_result(path: str | Path) -> Any:
    """Read a saved result, with NumPy alone.

    Args:
        path: A JSON file, from `save_result` or from Runtime. It may be compressed.

    Returns:
        A stand-in for the result, which `decode_result` takes.
    """
    try:
        with open_source(Path(path)) as source:
            if kind_of(source) != Kind.TEXT:
                raise InvalidInputError("it is a file of arrays or a table, and a result is JSON; use save_result")
            data = source.read_whole(MAX_FILE_BYTES)
    except InvalidInputError as error:
        raise InvalidInputError(f"{path}: {error}") from None
    return parse_result(data, str(path))


def parse_result(text: str | bytes, origin: str) -> Any:
    """As `load_result`, for a file's content or for Runtime's raw answer."""
    try:
        document = json.loads(text, object_pairs_hook=_Reviver())
        if isinstance(document, dict) and "schema_version" in document:
            return executor_pubs(document, MAX_INFLATED_BYTES)
    except InvalidInputError as error:
        raise InvalidInputError(f"{origin}: {error}") from None
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise InvalidInputError(f"{origin} is not complete JSON in Unicode: {error}") from None
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError, zlib.error) as error:
        raise InvalidInputError(f"{origin} is damaged: {type(error).__name__}: {error}") from None
    if isinstance(document, dict) and {"protocol", "registers"} <= document.keys():
        raise InvalidInputError(f"{origin} is a manifest, not a result; give it as --manifest")
    return document


class _Reviver:
    """Rebuilds the few types that hold bits, and leaves every other as plain data."""

    def __init__(self) -> None:
        self._room = MAX_INFLATED_BYTES

    def __call__(self, pairs: list[tuple[str, Any]]) -> Any:
        if len(entry := dict(pairs)) < len(pairs):
            [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
            raise InvalidInputError(f"it has the key {key!r:.40} twice, so one value would be lost; merge the two")
        value: Any = entry.get("__value__")
        match entry.get("__type__"):
            case "ndarray":
                return self._array(value) if isinstance(value, str) else value
            case "BitArray":
                width = value["num_bits"]
                whole = isinstance(width, float) and width.is_integer()
                return SimpleNamespace(array=value["array"], num_bits=int(width) if whole else width)
            case "DataBin":
                return dict(value["fields"])
            case "SamplerPubResult" | "PubResult" | "EstimatorPubResult":
                return SimpleNamespace(data=value["data"], metadata=value["metadata"])
            case "PrimitiveResult":
                return value["pub_results"]
            case "Result":
                return value
        return entry

    def _array(self, text: str) -> NDArray[Any]:
        deflated = base64.b64decode(text)
        # The header gives the size, so an array that is too large is refused before it is inflated.
        head = io.BytesIO(zlib.decompressobj().decompress(deflated, _HEADER_BYTES))
        shape, fortran, dtype = _header(head)
        if dtype.hasobject:
            raise InvalidInputError("it holds a pickled array, which is never loaded")
        size = head.tell() + math.prod(shape) * dtype.itemsize
        self._room -= size
        if self._room < 0:
            raise InvalidInputError(f"its arrays inflate past the limit, {MAX_INFLATED_BYTES >> 20} MiB")
        stream = zlib.decompressobj()
        data = stream.decompress(deflated, size + 1)
        if len(data) != size or not stream.eof:
            raise InvalidInputError("an array is not of the size that its header gives")
        return np.frombuffer(data, dtype, offset=head.tell()).reshape(shape, order="F" if fortran else "C")


def _header(head: io.BytesIO) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    npy = np.lib.format
    try:
        header = (npy.read_array_header_1_0 if npy.read_magic(head) == (1, 0) else npy.read_array_header_2_0)(head)
    except Exception as error:  # NumPy lets the errors of Python's tokenizer and parser through.
        raise InvalidInputError(f"an array has a damaged header: {error!s:.80}") from None
    if min(header[0], default=0) < 0:
        raise InvalidInputError(f"an array has the shape {header[0]}")
    return header


def save_result(
    result: Any, path: str | Path, manifest: Manifest | None = None, *, bit_order: BitOrder | None = None
) -> None:
    """Save a result's bits with its manifest, in one file that `attach` reads. Qiskit is not needed for either.

    Args:
        result: Anything that `decode_result` takes, such as what a Sampler's or an Executor's job returns.
        path: The JSON file, which is written whole or not at all.
        manifest: By default, the one in each circuit's metadata.
        bit_order: As for `decode_result`. The file then says its own order.
    """
    pubs = []
    for used, registers in measured_bits(result, manifest, bit_order, strict=False):
        fields = {name: _bit_array(bits) for name, bits in registers.items()}
        pub = {"data": _typed("DataBin", {"fields": fields}), "metadata": {"circuit_metadata": used.metadata}}
        pubs.append(_typed("SamplerPubResult", pub))
    draft = Path(path).with_name(f".{Path(path).name}.part")
    draft.write_text(json.dumps(_typed("PrimitiveResult", {"pub_results": pubs, "metadata": {}})), encoding="utf-8")
    draft.replace(path)


def _typed(kind: str, value: Any) -> dict[str, Any]:
    return {"__type__": kind, "__value__": value}


def _bit_array(bits: NDArray[np.bool_]) -> dict[str, Any]:
    file = io.BytesIO()
    np.save(file, np.packbits(bits, axis=-1, bitorder="little")[..., ::-1], allow_pickle=False)
    array = _typed("ndarray", base64.b64encode(zlib.compress(file.getvalue())).decode())
    return _typed("BitArray", {"array": array, "num_bits": bits.shape[-1]})


# Whether each version compresses its tensors.
_COMPRESSED = {"v0.1": False, "v0.2": False, "v1.0": False, "v1.1": False, "v2.0": True}


def executor_pubs(document: dict[str, Any], most_bytes: int) -> list[SimpleNamespace]:
    """A stand-in for a Sampler's pub for each item of the program, with clbit 0 first."""
    version = document["schema_version"]
    if version not in _COMPRESSED:
        raise InvalidInputError(f"its Executor schema is {version!r:.20}; this release reads {', '.join(_COMPRESSED)}")
    items = [item["results"] for item in document["data"]]
    if sum(math.prod(tensor["shape"]) for item in items for tensor in item.values()) > 8 * most_bytes:
        raise InvalidInputError(f"its arrays inflate past the limit, {most_bytes >> 20} MiB")
    passed = document.get("passthrough_data")
    # Runtime's Sampler notes here how to turn the items back into its pubs.
    sampler = passed.get("post_processor", {}) if isinstance(passed, dict) else {}
    metadata = sampler.get("circuits_metadata") or [passed] * len(items)
    pubs = []
    for item, circuit_metadata in zip(items, metadata, strict=True):
        arrays = {name: _bits(name, tensor, compressed=_COMPRESSED[version]) for name, tensor in item.items()}
        if sampler.get("twirling"):
            arrays = _untwirled(arrays)
        pubs.append(SimpleNamespace(data=arrays, metadata={"circuit_metadata": circuit_metadata}))
    return pubs


def _bits(name: str, tensor: dict[str, Any], *, compressed: bool) -> NDArray[np.bool_]:
    if tensor["dtype"] != "bool":
        raise InvalidInputError(
            f"{name} holds {tensor['dtype']!s:.10} values, not bits; run with classified measurements"
        )
    count, packed = math.prod(tensor["shape"]), base64.b64decode(tensor["data"])
    if min(tensor["shape"], default=0) < 0:
        raise InvalidInputError(f"{name} has the shape {tensor['shape']}")
    size = (count + 7) // 8
    if compressed:
        packed = zlib.decompressobj().decompress(packed, size + 1)
    if len(packed) != size:
        raise InvalidInputError(f"{name} is not of the size that its shape gives")
    bits = np.unpackbits(np.frombuffer(packed, np.uint8), count=count, bitorder="little")
    return bits.view(bool).reshape(tensor["shape"])


def _untwirled(arrays: dict[str, NDArray[np.bool_]]) -> dict[str, NDArray[np.bool_]]:
    """Undoes the flips, and takes the first axis, which runs over the twirls, for more shots."""
    registers = {}
    for name, bits in arrays.items():
        if not name.startswith("measurement_flips."):
            beside_shots = np.moveaxis(bits ^ arrays.get(f"measurement_flips.{name}", False), 0, -3)
            registers[name] = beside_shots.reshape(*beside_shots.shape[:-3], -1, bits.shape[-1])
    return registers
