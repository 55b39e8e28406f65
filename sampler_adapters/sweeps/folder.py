"""A sweep's folder: what makes two sweeps the same, and the status of each finished point."""

import dataclasses
import hashlib
import json
import logging
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from monitor_service import InvalidInputError, Status, merge_settings
from monitor_service.model.verdict import Verdict
from sampler_adapters.physics import Hamiltonian, as_hamiltonian
from sampler_adapters.physics.starts import listed_starts
from sampler_adapters.sampler import Sampler
from sampler_adapters.sweeps.points import Point, canonical
from sampler_adapters.tasks.folder import FolderFormat, TaskFolder

_log = logging.getLogger(__name__)

FORMAT = FolderFormat(version=1, whole="sweep", part="point", settings="sweep", field="folder")
# These arguments of `run_sampler` change no row.
_INCIDENTAL = ("monitor", "patience")


@dataclass(frozen=True)
class Finished:
    """A point's key, its sampler's description, and how its run ended."""

    point: str
    sampler: str
    verdict: Verdict

    @property
    def status(self) -> Status:
        return Status(**{field.name: getattr(self.verdict, field.name) for field in dataclasses.fields(Verdict)})


class SweepFolder:
    """Makes the folder, or checks that its points were run with these settings.

    Args:
        seed: The sweep's seed, or None for the folder's own.
        drawn_seed: The seed to take if neither gives one.
    """

    def __init__(
        self,
        path: Path,
        make_sampler: Callable[..., Sampler],
        settings: Mapping[str, Any],
        seed: int | None,
        drawn_seed: int,
    ) -> None:
        self._path, self._make_sampler = path, make_sampler
        self._folder, self._kind = TaskFolder(path, FORMAT), TypeAdapter(Finished)
        self.seed: int = self._folder.held.get("seed", drawn_seed) if seed is None else seed
        self._folder.begin({"seed": self.seed} | _recorded_settings(make_sampler, settings))

    def load(self, point: Point) -> Finished | None:
        """The point, if it is finished. Its sampler is made again, and must describe itself as it did."""
        if (finished := self._folder.load(point.digest, self._kind)) is None:
            return None
        if finished.point != point.key:
            raise InvalidInputError(
                f"{point.digest}.json in {self._path} holds another point than {point}; delete it", field="folder"
            )
        try:
            description = self._make_sampler(**point.parameters).description
        except Exception as error:
            # The function may need what only the workers have.
            _log.warning("warning: %s is kept unchecked, since its sampler cannot be made here: %r", point, error)
            return finished
        if description != finished.sampler:
            raise InvalidInputError(
                f"{self._path} was made with another sampler at {point} ({finished.sampler}; not {description}); "
                "choose another folder",
                field="folder",
            )
        return finished

    def save(self, point: Point, finished: Finished) -> None:
        """A full disk does not end the sweep, whose rows are still in memory."""
        try:
            self._folder.save(point.digest, dataclasses.asdict(finished))
        except OSError as error:
            _log.warning("warning: %s cannot be saved in %s: %s", point, self._path, error.strerror)


def _recorded_settings(make_sampler: Callable[..., Sampler], given: Mapping[str, Any]) -> dict[str, Any]:
    """Everything beside the seed and the point that is known to bear on a row, as JSON."""
    settings = {name: value for name, value in given.items() if value is not None and name not in _INCIDENTAL}
    if (config := settings.pop("config", None)) is not None:
        settings = merge_settings(config.model_dump(exclude_unset=True, exclude_none=True), settings)
    if isinstance(observables := settings.pop("observables", None), Mapping):
        for name, operator in observables.items():
            is_text = isinstance(operator, str | os.PathLike)
            settings[f"observable {name}"] = _content(operator) if is_text else as_hamiltonian(operator)
    if "starts" in settings:
        settings["starts"] = [(_content(state), name) for state, name in listed_starts(settings["starts"])]
    if "start" in settings:
        settings["start"] = _content(settings["start"])
    if isinstance(make_sampler, partial):
        settings |= {f"the sampler's {name}": value for name, value in make_sampler.keywords.items()}
    return {name: _as_json(value) for name, value in settings.items()}


def _content(given: Any) -> Any:
    """A digest of the file that is named, or else what was given."""
    # Unlike Path.is_file, this takes an operator's text that is too long for a file's name.
    is_file = isinstance(given, str | os.PathLike) and os.path.isfile(given)  # noqa: PTH113
    return _digest(Path(given).read_bytes()) if is_file else given


def _as_json(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return canonical(float(value)) if np.isfinite(float(value)) else str(value)
    if isinstance(value, complex | os.PathLike):
        return str(value)
    if isinstance(value, Mapping):
        return {str(name): _as_json(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(each) for each in value]
    if isinstance(value, np.ndarray):
        return _digest(json.dumps(_as_json(value.tolist())).encode())
    if isinstance(value, Hamiltonian):
        return _digest(json.dumps(_as_json(sorted(value.terms) if value.is_of_terms else value.matrix)).encode())
    if callable(value) and not hasattr(value, "full"):
        return f"the function {getattr(value, '__name__', type(value).__name__)}"
    if dataclasses.is_dataclass(value):
        return {field.name: _as_json(getattr(value, field.name)) for field in dataclasses.fields(value)}
    # A state of QuTiP or of Qiskit.
    if hasattr(value, "full") or hasattr(value, "__array__"):
        return _as_json(np.asarray(value.full() if hasattr(value, "full") else value))
    return f"a {type(value).__name__}"


def _digest(content: bytes) -> str:
    return f"digest {hashlib.sha256(content).hexdigest()[:16]}"
