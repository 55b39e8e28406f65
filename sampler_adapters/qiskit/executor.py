"""The Executor's raw result, which is also what Runtime's default Sampler gets back. It is read with NumPy alone."""

import base64
import math
import zlib
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError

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
