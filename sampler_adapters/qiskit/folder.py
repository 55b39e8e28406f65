"""A folder that results are saved into."""

import logging
from collections.abc import Iterator
from pathlib import Path

from monitor_service import InvalidInputError
from sampler_adapters.bits import Manifest
from sampler_adapters.bits.decoder import reading_log
from sampler_adapters.bits.strings import BitOrder
from sampler_adapters.qiskit.results import Decoded
from sampler_adapters.qiskit.saved import manifest_beside, read_result

__all__ = ["Folder", "result_files"]

_log = logging.getLogger(__name__)

_Stamp = tuple[int, int, int] | None


def result_files(folder: Path, manifest_file: Path | None = None) -> list[Path]:
    """The folder's JSON files by name, but for manifests and hidden files."""
    return sorted(
        path
        for path in folder.iterdir()
        if path.name.lower().endswith((".json", ".json.gz", ".json.bz2", ".json.xz"))
        and not path.name.startswith(".")
        and not path.name.lower().endswith("manifest.json")
        and path.is_file()
        and (manifest_file is None or path.resolve() != manifest_file.resolve())
    )


def note_others(folder: Path) -> None:
    """Name what the folder holds beside its results, its manifests and its hidden files."""
    results = set(result_files(folder))
    names = sorted(path.name for path in folder.iterdir() if path not in results)
    if others := [name for name in names if not name.startswith(".") and not name.lower().endswith("manifest.json")]:
        reading_log.warning("These in %s are not JSON files, and are not read: %.300s", folder, others)


class Folder:
    """Gives each file's result when it can be read, and again if the file changes.

    Attributes:
        skipped: Why each file that is still unread could not be read.
    """

    def __init__(
        self,
        path: Path,
        manifest_file: Path | None = None,
        *,
        manifest: Manifest | None = None,
        bit_order: BitOrder | None = None,
    ) -> None:
        self.skipped: dict[str, str] = {}
        self._path, self._bit_order = path, bit_order
        self._manifest_file = manifest_file
        self._manifest = manifest if manifest_file is None else Manifest.read(manifest_file)
        self._seen: dict[Path, tuple[_Stamp, _Stamp]] = {}
        self._told: set[Path] = set()

    def poll(self) -> Iterator[Decoded]:
        """The results that are new since the last call."""
        for path in result_files(self._path, self._manifest_file):
            # Stamped before it is read, so that a write in between brings another try.
            stamps = _stamp(path), _stamp(manifest_beside(path))
            if self._seen.get(path) == stamps:
                # A half-written file is no news, until it stays that way.
                if str(path) in self.skipped and path not in self._told:
                    self._told.add(path)
                    _log.warning("skipped until it changes: %s", self.skipped[str(path)])
                continue
            self._seen[path] = stamps
            self._told.discard(path)
            try:
                result = read_result(path, self._manifest, bit_order=self._bit_order)
            except InvalidInputError as error:
                self.skipped[str(path)] = str(error)
            else:
                self.skipped.pop(str(path), None)
                yield result


def _stamp(path: Path) -> _Stamp:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns
