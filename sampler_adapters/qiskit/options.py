"""The options of IBM Runtime that a user can set for a sampler's jobs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

from monitor_service import InvalidInputError
from sampler_adapters.physics.numerics import check_count

_SEQUENCES = ("XX", "XpXm", "XY4")


@dataclass(frozen=True)
class JobOptions:
    """The arguments of `CircuitSampler` that have these names."""

    decoupling: str | None = None
    rep_delay: float | None = None
    job_tags: tuple[str, ...] = ()
    max_job_seconds: int | None = None

    @classmethod
    def checked(
        cls,
        decoupling: str | None,
        rep_delay: float | None,
        job_tags: str | Sequence[str] | None,
        max_job_seconds: int | None,
    ) -> Self:
        if decoupling not in (None, *_SEQUENCES):
            raise InvalidInputError(f"decoupling is {decoupling!r:.40}; it must be XX, XpXm or XY4", field="decoupling")
        if rep_delay is not None and not (isinstance(rep_delay, Real) and 0 <= rep_delay < math.inf):
            raise InvalidInputError(
                f"rep_delay is {rep_delay!r:.40}; it must be a time in seconds, such as 250e-6", field="rep_delay"
            )
        if max_job_seconds is not None:
            check_count("max_job_seconds", max_job_seconds)
        tags = job_tags.split(",") if isinstance(job_tags, str) else () if job_tags is None else job_tags
        if not isinstance(tags, Sequence) or not all(isinstance(tag, str) and tag.strip() for tag in tags):
            raise InvalidInputError(f"job_tags is {job_tags!r:.60}; give words that are not empty", field="job_tags")
        return cls(decoupling, rep_delay, tuple(tag.strip() for tag in tags), max_job_seconds)

    def check_backend(self, name: str, *, is_ibm: bool) -> None:
        """Only Runtime takes these options, and no other backend may ignore them."""
        if not is_ibm and (given := [field for field, value in vars(self).items() if value not in (None, ())]):
            raise InvalidInputError(
                f"--{given[0].replace('_', '-')} is an option of IBM Runtime, and {name} is not one of its backends",
                field=given[0],
            )

    def check_device(self, backend: Any) -> None:
        if self.rep_delay is None:
            return
        configuration = backend.configuration()
        if not getattr(configuration, "dynamic_reprate_enabled", False):
            raise InvalidInputError(f"{backend.name} has a fixed delay between shots", field="rep_delay")
        least, most = configuration.rep_delay_range
        if not least <= self.rep_delay <= most:
            raise InvalidInputError(
                f"rep_delay is {self.rep_delay:g} s, and {backend.name} takes {least:g} to {most:g} s",
                field="rep_delay",
            )

    def for_runtime(self, own_tags: Sequence[str] = ()) -> dict[str, Any]:
        """As Runtime's Sampler takes them."""
        options: dict[str, Any] = {}
        if self.decoupling is not None:
            options["dynamical_decoupling"] = {"enable": True, "sequence_type": self.decoupling}
        if self.rep_delay is not None:
            options["execution"] = {"rep_delay": float(self.rep_delay)}
        if self.max_job_seconds is not None:
            options["max_execution_time"] = int(self.max_job_seconds)
        if tags := [*self.job_tags, *own_tags]:
            options["environment"] = {"job_tags": tags}
        return options

    @property
    def phrase(self) -> str:
        """The options that change the device's noise, for a sampler's description. A run must not mix them."""
        decoupling = "" if self.decoupling is None else f", with {self.decoupling} decoupling"
        return decoupling + ("" if self.rep_delay is None else f", {self.rep_delay:g} s between shots")
