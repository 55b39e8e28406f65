"""What every protocol offers to the driver, the studies and the commands."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

from monitor_service import EventBatch, InvalidInputError, RunConfig, RunInfo, merge_settings
from monitor_service.model.goals import DEFAULT_GOAL, goal_named
from sampler_adapters.driver import LEAST_SHOTS, MOST_STEPS, PairedSource, ShotSource
from sampler_adapters.physics import Floor, Hamiltonian, Start, as_hamiltonian
from sampler_adapters.physics.evolution.dynamics import StepChannel
from sampler_adapters.physics.observables import Observables, overlap_with
from sampler_adapters.physics.starts import start_of
from sampler_adapters.physics.symmetries import Symmetry


class Fact(NamedTuple):
    """Something that a sampler adds to a report: a key and a value for programs, a heading and a phrase for people."""

    key: str
    value: Any
    heading: str
    phrase: str


class Sampler(ABC):
    """A protocol on a system at a temperature. `run_sampler` runs one, and `sampler_command` gives it a command.

    A new protocol gives its `settings`, and `shots` or `chain` or both. The rest is optional.

    Args:
        hamiltonian: Anything that `as_hamiltonian` takes.
        beta: The inverse temperature.

    Attributes:
        name: The name of the sampler's command, and the stem of a run's made-up name.
        default_goal: The goal of a run that names none.
        first_depth: The depth at which a run with starts begins, unless the run gives one.
        least_shots: The fewest shots that are worth a batch.
        most_steps: The most steps in a batch of more than `least_shots` shots.
    """

    name: ClassVar[str] = "sampler"
    default_goal: str = DEFAULT_GOAL
    first_depth: int = 4
    least_shots: int = LEAST_SHOTS
    most_steps: int = MOST_STEPS

    def __init__(self, hamiltonian: Any, *, beta: float) -> None:
        self.hamiltonian = as_hamiltonian(hamiltonian)
        self.beta = beta

    @property
    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The fields of `RunConfig` that the sampler fixes: its target, and perhaps its rate and its labels."""

    @property
    def rate_table(self) -> tuple[tuple[float, float], ...]:
        """The true rate γ(ω), if `settings` names none or only a near one. Runs with a goal or starts use it."""
        return ()

    def chain(self, seed: int, start: Start | None = None) -> Iterator[EventBatch]:
        """One endless trajectory, which the seed fixes."""
        raise InvalidInputError(
            f"{self.name} makes no chain; run it as an ensemble, with kind='ensemble' (--ensemble) or another goal",
            field="kind",
        )

    def shots(self, start: Start | None = None) -> ShotSource:
        """A function of (shots, depth, generator) that makes about that many fresh shots from a start."""
        raise InvalidInputError(f"{self.name} makes no shots; run it as a chain", field="kind")

    def measured_shots(self, start: Start) -> ShotSource:
        """`shots` for a run that declares its starts. Each shot ends with its energy, if the protocol measures one."""
        return self.shots(start)

    def observed_shots(self, start: Start, observables: Observables) -> ShotSource:
        """`measured_shots` whose groups also carry these operators' values at the end of their shots, by name."""
        raise InvalidInputError(f"{self.name} measures no observables", field="observables")

    def paired_shots(self, starts: Sequence[Start], observables: Observables) -> PairedSource | None:
        """`observed_shots` from all the starts on the same schedules, if the sampler gains by that."""
        return None

    @property
    def measures_observables(self) -> bool:
        """Whether the sampler has `observed_shots`, and no subclass has since changed how shots are made."""
        for members in map(vars, (self, *type(self).__mro__)):
            if members.keys() & {"shots", "measured_shots", "observed_shots"}:
                return members.get("observed_shots") not in (None, Sampler.observed_shots)
        return False

    @property
    def noise_free(self) -> bool:
        """Whether the sampler's `observed_shots` are known to be free of noise."""
        return False

    def probes(self, starts: Sequence[Start]) -> tuple[list[Symmetry], list[Start]]:
        """The quantities to watch in a run with these starts, and the starts to add."""
        return [], []

    @cached_property
    def own_error(self) -> str:
        """What the sampler knows to keep it from the Gibbs state, and the remedy."""
        return ""

    def channel(self) -> StepChannel | None:
        """One step as an exact channel, if the system is small enough for that."""
        return None

    @cached_property
    def floor(self) -> Floor | None:
        """How near the sampler can come to equilibrium without noise, if that can be computed."""
        channel = self.channel()
        return None if channel is None else channel.floor()

    @property
    def description(self) -> str:
        """Words that tell this sampler from any other, so that only the sampler that made a run resumes it."""
        return self.describe(None)

    def describe(self, start: Start | None) -> str:
        return f"{self.name}, {self._model}{self._origin(start)}"

    def resuming(self, run: RunInfo) -> "Sampler":
        """The sampler that goes on with a run. It keeps what was chosen when the run began, such as its qubits."""
        return self

    def start(self, given: Any, name: str | None = None) -> Start:
        """A start of the system: hot, cold, haar, ground, top, gibbs, bits, a file, a vector or a density matrix."""
        return start_of(self.hamiltonian, self.beta, given, name)

    def config(self, **settings: Any) -> RunConfig:
        """A run's configuration: what the sampler knows of itself, overridden by these fields of `RunConfig`."""
        if self.beta == math.inf and goal_named(settings.get("goal", DEFAULT_GOAL)).has_target:
            raise InvalidInputError("at beta = inf there is no temperature to test; use --goal steady", field="goal")
        known = self.settings
        if "rate" in known and settings.get("rate") not in (None, known["rate"]):
            raise InvalidInputError(
                f"this protocol has a {known['rate'].capitalize()} rate; leave --rate out", field="rate"
            )
        takes_readings = not goal_named(settings.get("goal", DEFAULT_GOAL)).tests_balance or settings.get("starts")
        if takes_readings and (table := self.rate_table):
            known = known | {"rate": "custom", "rate_width": None, "rate_table": table}
        fields = merge_settings(known, settings)
        if fields.get("kind") == "ensemble" and fields.get("base_depth") is None:
            raise InvalidInputError("--ensemble needs --depth STEPS, the depth to start at", field="base_depth")
        return RunConfig(**fields)

    def check_size(self, *, dry_run: bool = False) -> None:  # noqa: B027  Most samplers check it as they are made.
        """Refuse a system that is too large for its backend. This comes first, before any start is searched for."""

    def check(self, config: RunConfig, *, dry_run: bool = False) -> None:  # noqa: B027  Most samplers can make any run.
        """Refuse a run that the sampler cannot make, before anything is spent."""

    @property
    def is_paid(self) -> bool:
        """Whether shots cost machine time. The record of such a sampler is kept on disk, even with no store."""
        return False

    def check_jobs(self, config: RunConfig, starts: Sequence[Start | None], observables: Observables) -> None:  # noqa: B027
        """Refuse a run whose deepest job could not be submitted, read back and recorded."""

    def sizes(self, config: RunConfig, start: Start | None = None) -> Iterable[Any]:
        """The size of each circuit that a run would submit at its first depth and at its last."""
        return ()

    def size_facts(self, config: RunConfig, start: Start | None = None) -> list[Fact]:
        """What a dry run shows beside the circuits' sizes."""
        return []

    def facts(self, config: RunConfig, step: int | None) -> list[Fact]:
        """What the sampler adds to the report of a run whose verdict is about this step."""
        return [Fact("floor", self.floor and self.floor._asdict(), "Floor", self.floor_phrase)]

    @property
    def floor_phrase(self) -> str:
        return "not computed for a system this large" if self.floor is None else self.floor.phrase

    @property
    def _tags(self) -> dict[str, str]:
        """What a run notes beside the description, and what a sampler that resumes the run must match."""
        return {}

    def _measuring_facts(self, config: RunConfig, start: Start, observables: Observables) -> list[Fact]:
        """What a dry run shows of measuring these observables. A fact replaces that of `size_facts` with its key."""
        return []

    def _affordable(self, symmetries: list[Symmetry], asked: Observables) -> list[Symmetry]:
        """The quantities that are cheap enough to measure unasked, beside the observables that were asked for."""
        return symmetries

    def _overlap(self, cold: Start) -> Hamiltonian:
        """The observable that is measured as the overlap with the cold start."""
        return overlap_with(cold)

    @property
    def _job_runner(self) -> Any:
        """The `JobRunner` of a sampler that submits jobs, through which a run notes them and collects them."""
        return None

    @property
    def _model(self) -> str:
        return f"{self.hamiltonian.description}, β = {self.beta:g}"

    @staticmethod
    def _origin(start: Start | None) -> str:
        return "" if start is None or start.name == "haar" else f", from {start.name}"
