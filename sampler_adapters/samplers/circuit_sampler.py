"""The base of the samplers that run on a choice of backends."""

import copy
import logging
from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from monitor_service import EventBatch, GroupBatch, InvalidInputError, RunConfig, RunInfo
from sampler_adapters.bath.pairs import shared_draws
from sampler_adapters.bits import Manifest
from sampler_adapters.bits.frame import CircuitFrame
from sampler_adapters.driver import LEAST_SHOTS, PairedSource, ShotSource
from sampler_adapters.physics import Hamiltonian, Start
from sampler_adapters.physics.numerics import Values, check_count, checked_qubits
from sampler_adapters.physics.observables import Observables, measured_part
from sampler_adapters.physics.operators.paulis import measurement_bases
from sampler_adapters.physics.symmetries import Symmetry
from sampler_adapters.planning import plan
from sampler_adapters.qiskit.options import JobOptions
from sampler_adapters.qiskit.protocol import SamplerCircuit
from sampler_adapters.sampler import Fact, Sampler
from sampler_adapters.samplers.layouts import Layout, check_layout, layout_tags, read_layout, tagged_layout

if TYPE_CHECKING:
    from sampler_adapters.qiskit.pubs import PubMaker
    from sampler_adapters.qiskit.runner import JobRunner

_log = logging.getLogger(__name__)

# Enough for the swap of two spins, in any Hamiltonian with a coupling between them.
_MOST_ADDED_BASES = 2

# A job's fixed cost is large, and circuits are slow beside trajectories. On a device it is larger still.
_LEAST_GROUPS, _LEAST_DEVICE_GROUPS = 40, 1000
_MOST_STEPS, _MOST_DEVICE_STEPS = 200_000, 10_000_000


class CircuitSampler(Sampler):
    """A sampler whose steps are a `SamplerCircuit`.

    The backend numpy follows state vectors and builds no circuit. A subclass offers it by listing it in
    `_other_backends`, and by giving `_numpy_shots` and perhaps `_numpy_chain`.

    Args:
        backend: aer, a fake device such as fake_manila, or a device such as ibm_fez. In Python, also any `BackendV2`.
        instance: The IBM instance, by name or CRN, that has the device.
        avoid: The device's qubits to leave unused, as in 3,17. In Python, a list.
        layout: Keep the qubits of an earlier job: a file with what --dry-run --json printed. In Python, also another
            sampler's `layout`. By default the device's last calibration chooses them.
        shots_per_schedule: The shots that share one drawn schedule, in an ensemble.
        job_options: Runtime's options for each job.
    """

    #: The backends that the sampler offers beside Qiskit's. All are free of noise.
    _other_backends: ClassVar[tuple[str, ...]] = ()
    #: Whether the steps are rounds with drawn schedules, which the starts can share.
    _has_rounds: ClassVar[bool] = False
    #: The cached properties that depend on the layout.
    _placed_properties: ClassVar[tuple[str, ...]] = ("layout",)
    #: What a step is called.
    _step_word: ClassVar[str] = "round"

    def __init__(
        self,
        hamiltonian: Any,
        *,
        beta: float,
        backend: Any,
        instance: str | None,
        avoid: str | Collection[int] | None = None,
        layout: Any = None,
        shots_per_schedule: int = 1,
        job_options: JobOptions | None = None,
    ) -> None:
        super().__init__(hamiltonian, beta=beta)
        check_count("shots_per_schedule", shots_per_schedule)
        self.backend_name: str = backend if isinstance(backend, str) else backend.name
        self.shots_per_schedule = shots_per_schedule
        self._given_backend, self._instance = backend, instance
        self._job_options = job_options or JobOptions()
        if isinstance(backend, str):
            self._job_options.check_backend(backend, is_ibm=backend.startswith(("fake_", "ibm_")))
        self._makers: dict[tuple[Start | None, tuple[tuple[str, Hamiltonian], ...]], PubMaker] = {}
        self._sized: dict[tuple[Start | None, int], Any] = {}
        self._avoid = [] if avoid is None else checked_qubits("avoid", avoid)
        self._given_layout = None if layout is None else read_layout(layout)
        if (self._avoid or layout is not None) and not self._has_couplers:
            field = "avoid" if self._avoid else "layout"
            raise InvalidInputError(
                f"--{field} is for a device or a fake one; {self.backend_name} has no qubits to choose among",
                field=field,
            )
        on_device = self._is_device()
        self.least_shots = (_LEAST_DEVICE_GROUPS if on_device else _LEAST_GROUPS) * shots_per_schedule
        self.most_steps = _MOST_DEVICE_STEPS if on_device else _MOST_STEPS
        if not self._runs_circuits:
            if shots_per_schedule != 1:
                raise InvalidInputError(
                    "--shots-per-schedule is for circuits; in NumPy each shot draws its own schedule"
                )
            self.least_shots = LEAST_SHOTS

    def __getstate__(self) -> dict[str, Any]:
        """A copy looks its backend up again, since a device holds the account's token and open connections."""
        kept = {name: value for name, value in vars(self).items() if name not in ("backend", "_runner")}
        return kept | {"_sized": {}, "_makers": {}}

    @property
    @abstractmethod
    def circuit(self) -> SamplerCircuit:
        """The sampler's steps, with no start and no final measurement."""

    @cached_property
    def backend(self) -> Any:
        """Qiskit's backend. A device is looked up only now."""
        from sampler_adapters.qiskit.backends import find_backend

        given = self._given_backend
        return find_backend(given, instance=self._instance) if isinstance(given, str) else given

    @cached_property
    def layout(self) -> Layout | None:
        """The device's qubits that the circuits use, as lists by name. None if all qubits are neighbours."""
        if not self._has_couplers:
            return None
        from sampler_adapters.qiskit.device import Device

        device, layout = Device(self.backend, self._avoid), self._choose_layout()
        used = {qubit for name, qubits in layout.items() if name != "sites" for qubit in qubits}
        if bad := sorted(used.intersection(device.bad_qubits), key=lambda qubit: -device.readout_error[qubit]):
            _log.warning(
                "warning: qubit %d of %s is misread %.0f%% of the time; to do without it and its like, give --avoid %s",
                bad[0],
                device.name,
                100 * device.readout_error[bad[0]],
                ",".join(map(str, sorted({*bad, *self._avoid}))),
            )
        return layout

    @property
    def description(self) -> str:
        return super().description + (f", with {noise}" if (noise := self._noise) else "")

    def resuming(self, run: RunInfo) -> Self:
        """A run goes on with the qubits on which it began, though the calibration may now prefer others."""
        if not (self._has_couplers and run.tags.get("sampler", "").startswith(self.describe(None))):
            return self
        begun = tagged_layout(run.tags)
        if begun is None and not run.status.should_stop:
            raise InvalidInputError(
                f"run {run.name!r} was begun by release 0.2, which kept no note of its qubits and chose them without "
                "the calibration, so new shots would mix two layouts; finish it with that release, or use another name",
                field="name",
            )
        if begun is None or begun == self.layout:
            return self
        if self._given_layout is not None:
            raise InvalidInputError(
                f"run {run.name!r} was begun on another layout; leave the layout out, or use another name",
                field="layout",
            )
        earlier = self._copy_with(_given_layout=begun)
        try:
            earlier._choose_layout()
        except InvalidInputError as error:
            raise InvalidInputError(
                f"run {run.name!r} cannot go on with the qubits on which it began, since {error}; use another name",
                field=error.field,
            ) from None
        return earlier

    def chain(self, seed: int, start: Start | None = None) -> Iterator[EventBatch]:
        if not self._runs_circuits:
            return self._numpy_chain(seed, start)
        from sampler_adapters.qiskit.backends import aer_chain

        return aer_chain(self.circuit, seed=seed, start=start, on_cost=self._show)

    def shots(self, start: Start | None = None) -> ShotSource:
        if not self._runs_circuits:
            return self._numpy_shots(start, {}, with_energy=False)
        return self._circuit_shots(start, {})

    def measured_shots(self, start: Start) -> ShotSource:
        return self.shots(start) if self._runs_circuits else self._numpy_shots(start, {}, with_energy=True)

    def observed_shots(self, start: Start, observables: Observables) -> ShotSource:
        if not self._runs_circuits:
            return self._numpy_shots(start, observables, with_energy=True)
        return self._circuit_shots(start, observables)

    def paired_shots(self, starts: Sequence[Start], observables: Observables) -> PairedSource | None:
        if not self._gains_by_pairs:
            return None
        alone = {start.name: self.observed_shots(start, observables) for start in starts}
        frames = {start.name: CircuitFrame(start, self.hamiltonian, observables) for start in starts}
        bases = frames[starts[0].name].bases

        def sample(members: Sequence[tuple[str, int]], pairs: int, rng: np.random.Generator) -> GroupBatch:
            return self._run_pairs([(frames[name], depth) for name, depth in members], observables, pairs, rng)

        shots = self.shots_per_schedule
        return PairedSource(sample, alone, bases * shots, self.least_shots // shots)

    @property
    def _gains_by_pairs(self) -> bool:
        """Pairs cancel the noise of a schedule that has many shots, and the drift of a device."""
        return self._has_rounds and self._runs_circuits and (self.shots_per_schedule > 1 or self._is_device())

    def _run_pairs(
        self,
        members: Sequence[tuple[CircuitFrame, int]],
        observables: Observables,
        pairs: int,
        rng: np.random.Generator,
    ) -> GroupBatch:
        from sampler_adapters.qiskit.pubs import Pub

        shots = self.shots_per_schedule
        parts = [(self._pub_maker(frame.start, observables), depth) for frame, depth in members]
        pairs = min(pairs, self._runner.most_schedules(parts, shots) // members[0][0].bases)
        circuits = [maker.compiled(depth) for maker, depth in parts]
        drawn = shared_draws(self.circuit.draw, members, pairs, rng)
        pubs = [
            Pub(compiled.circuit, compiled.values(values), shots, manifest)
            for compiled, (values, manifest) in zip(circuits, drawn, strict=True)
        ]
        return self._runner.run(pubs, rng)

    @property
    def noise_free(self) -> bool:
        if isinstance(self._given_backend, str):
            return self._given_backend in ("aer", *self._other_backends)
        from sampler_adapters.qiskit.backends import is_exact

        return is_exact(self._given_backend)

    def check(self, config: RunConfig, *, dry_run: bool = False) -> None:
        if config.kind == "chain" and self._is_noisy:
            raise InvalidInputError(
                "only Aer can carry a state from job to job; on any other backend, add --ensemble --depth STEPS",
                field="backend",
            )
        if self._is_device() and not (dry_run or (config.max_shots and config.max_depth)):
            raise InvalidInputError("a device needs a budget: give --max-shots and --max-depth", field="max_shots")
        if config.kind == "chain" and self.shots_per_schedule != 1:
            raise InvalidInputError("--shots-per-schedule is for --ensemble; a chain is one shot")
        if self._job_options != JobOptions():
            # Making the runner checks the options against the backend.
            _ = self._runner

    @property
    def is_paid(self) -> bool:
        return self._is_device()

    @property
    def _job_runner(self) -> "JobRunner | None":
        return self._runner if self._has_qiskit_backend else None

    def check_jobs(self, config: RunConfig, starts: Sequence[Start | None], observables: Observables) -> None:
        if not (self.is_paid and self._has_qiskit_backend and config.base_depth):
            return
        deepest = config.base_depth
        while 2 * deepest <= (config.max_depth or 0):
            deepest *= 2
        parts = [(self._pub_maker(self._start_of_shots(start), observables), deepest) for start in starts]
        jobs = [[part] for part in parts]
        if self._gains_by_pairs and len(parts) > 1:
            jobs = [parts + [(maker, deepest // 2) for maker, _ in parts if deepest > config.base_depth]]
        for job in jobs:
            self._runner.most_schedules(job, self.shots_per_schedule)

    def _start_of_shots(self, start: Start | None) -> Start | None:
        """Where the shots begin in a run that gives this start, or none."""
        return start

    def sizes(self, config: RunConfig, start: Start | None = None) -> Iterable[Any]:
        if not self._has_qiskit_backend:
            return
        for depth in sorted({config.base_depth or 1, config.max_depth or 0} - {0}):
            cost = self._compiled(start, depth).cost
            self._show(cost)
            yield cost

    def size_facts(self, config: RunConfig, start: Start | None = None) -> list[Fact]:
        return [*self._layout_facts(), *self._error_facts(), *self._job_facts(config, start, {})]

    def facts(self, config: RunConfig, step: int | None) -> list[Fact]:
        return [*super().facts(config, step), *self._layout_facts()]

    def _measuring_facts(self, config: RunConfig, start: Start, observables: Observables) -> list[Fact]:
        if not self._runs_circuits:
            return []
        terms = [term for operator in observables.values() for term in operator.terms]
        bases, own = (len(measurement_bases(self.hamiltonian.terms, more)) for more in (terms, ()))
        phrase = f"{bases:,}" + f", of which the observables add {bases - own:,}" * (bases > own)
        return [Fact("bases", bases, "Bases in a group", phrase), *self._job_facts(config, start, observables)]

    def _layout_facts(self) -> list[Fact]:
        layout = self.layout
        return [] if layout is None else [Fact("layout", layout, "Qubits", ", ".join(map(str, layout["qubits"])))]

    def _error_facts(self) -> list[Fact]:
        if not self._has_couplers:
            return []
        from sampler_adapters.qiskit.device import Device

        circuit = self._compiled(None, 1).circuit
        system = self._placed.layout[: self.circuit.system_qubits]  # type: ignore[attr-defined]
        errors = Device(self.backend).expected_errors(circuit, system)
        causes = {"gates": errors.gates, "readouts": errors.readouts, "waiting": errors.waiting}
        phrase = "{total:.3g}: {gates:.2g} in gates, {readouts:.2g} in readouts and resets, {waiting:.2g} in waiting"
        value, heading = {"total": errors.total} | causes, f"Expected errors in a {self._step_word}"
        facts = [Fact("errors_per_round", value, heading, phrase.format(**value))]
        if errors.worst_qubit is not None:
            qubit, error = errors.worst_qubit
            phrase = f"{qubit}, misread {error:.2%} of the time"
            facts.append(Fact("worst_qubit", {"qubit": qubit, "error": error}, "Worst qubit", phrase))
        if errors.worst_coupler is not None:
            pair, error = errors.worst_coupler
            phrase = f"{pair[0]} to {pair[1]}, with an error of {error:.2%} in each gate"
            facts.append(Fact("worst_coupler", {"qubits": list(pair), "error": error}, "Worst coupler", phrase))
        return facts

    def _job_facts(self, config: RunConfig, start: Start | None, observables: Observables) -> list[Fact]:
        if not self.backend_name.startswith(("fake_", "ibm_")):
            return []
        from sampler_adapters.qiskit.compiled import job_room

        depth = config.max_depth or config.base_depth or 1
        manifest = self._framed(start, observables).draw(depth, 1, np.random.default_rng(0))[1]
        room = job_room(self._compiled(start, depth).circuit, manifest)
        return [Fact("job", room._asdict(), f"A job of {depth:,} steps", str(room))]

    def pubs(
        self, depth: int, schedules: int, *, seed: int, with_half_depth: bool = False, **settings: Any
    ) -> list[tuple[Any, Any, int]]:
        """A job to submit yourself, for `save_result` and `attach` to take back.

        On a device, or with several shots a schedule, the starts share their schedules. Submit the pubs as one job, and
        in this order.

        Args:
            depth: The steps in each shot.
            schedules: How many schedules to draw for each start. Each is run `shots_per_schedule` times.
            seed: Fixes the schedules. Give each job another.
            with_half_depth: Also run each start on the second half of each schedule. The goal `steady` then takes far
                fewer shots, if a schedule has many.
            settings: As for `run_sampler`, such as `goal`, `starts` and `observables`. The manifests carry them.

        Returns:
            For each depth and start, a pub: the transpiled circuit with its manifest, its values and its shots.
        """
        from sampler_adapters.qiskit.compiled import Compiled
        from sampler_adapters.qiskit.pubs import PubMaker, check_readable

        ensemble: dict[str, Any] = {"kind": "ensemble", "base_depth": 1}
        self.check_size(dry_run=True)
        config, first, starts, observables = planned = plan(self, **ensemble | settings)
        # The depth is left out, so that jobs of different depths belong to one run. And the job may be run with noise.
        left_out = {"base_depth", "noise_free"}
        carried = config.model_dump(mode="json", exclude_unset=True, exclude_none=True, exclude=left_out)
        self._prepare()
        rng, pubs = np.random.default_rng(seed), []
        depths, is_paired = (depth, depth // 2)[: 1 + with_half_depth], planned.may_pair and self._gains_by_pairs
        if with_half_depth and (depth % 2 or not is_paired):
            raise InvalidInputError(
                "with_half_depth needs an even depth, two starts, and a device or several shots a schedule",
                field="with_half_depth",
            )
        parts = [(self._framed(start, observables), each) for each in depths for start in starts or (first,)]
        for framed, each in parts:
            in_all = schedules * len(parts)
            check_readable(PubMaker(framed, self.backend), each, in_all, self.shots_per_schedule, is_paid=self.is_paid)
        drawn: Sequence[tuple[Values | None, Manifest]]
        if is_paired:
            members = [
                (CircuitFrame(start, self.hamiltonian, observables), each) for each in depths for start in starts
            ]
            drawn = shared_draws(self.circuit.draw, members, max(schedules // members[0][0].bases, 1), rng)
        else:
            drawn = [framed.draw(depth, schedules, rng) for framed, _ in parts]
        for (framed, each), (values, manifest) in zip(parts, drawn, strict=True):
            compiled = Compiled(framed, self.backend, each)
            named = manifest.start if starts else None
            compiled.circuit.metadata = manifest.model_copy(update={"settings": carried, "start": named}).metadata
            self._show(compiled.cost)
            pubs.append((compiled.circuit, compiled.values(values), self.shots_per_schedule))
        return pubs

    @property
    def floor_phrase(self) -> str:
        return super().floor_phrase + ", before the backend's noise" * (self._is_noisy and self.floor is not None)

    @property
    def _is_noisy(self) -> bool:
        return self._has_qiskit_backend and self.backend_name != "aer"

    @property
    def _has_qiskit_backend(self) -> bool:
        return self.backend_name not in self._other_backends

    @property
    def _runs_circuits(self) -> bool:
        return self._has_qiskit_backend or self.backend_name != "numpy"

    def _numpy_chain(self, seed: int, start: Start | None) -> Iterator[EventBatch]:
        return super().chain(seed, start)

    def _numpy_shots(self, start: Start | None, observables: Observables, *, with_energy: bool) -> ShotSource:
        return super().shots(start)

    def _circuit_shots(self, start: Start | None, observables: Observables) -> ShotSource:
        from sampler_adapters.qiskit.backends import job_shots

        return job_shots(self._pub_maker(start, observables), self._runner, self.shots_per_schedule)

    def _pub_maker(self, start: Start | None, observables: Observables) -> "PubMaker":
        from sampler_adapters.qiskit.backends import pub_maker

        key = start, tuple(observables.items())
        if key not in self._makers:
            self._makers[key] = pub_maker(self._framed(start, observables), self.backend, self._show)
        return self._makers[key]

    @cached_property
    def _runner(self) -> "JobRunner":
        """Every job of the sampler goes through this one runner."""
        from sampler_adapters.qiskit.backends import job_runner

        return job_runner(self.backend, self._job_options)

    def _affordable(self, symmetries: list[Symmetry], asked: Observables) -> list[Symmetry]:
        """A group of circuits has shots in every basis, so few bases are added unasked."""
        if not self._runs_circuits:
            return symmetries
        terms = [term for operator in asked.values() for term in operator.terms]
        most = len(measurement_bases(self.hamiltonian.terms, terms)) + _MOST_ADDED_BASES
        kept = []
        for each in symmetries:
            if len(measurement_bases(self.hamiltonian.terms, terms + each.operator.terms)) <= most:
                kept.append(each)
                terms += each.operator.terms
            elif each.is_conserved:
                _log.warning(
                    "warning: %s is conserved, but would take too many bases to measure; to break it, %s",
                    each.description,
                    each.remedy,
                )
        return kept

    def _overlap(self, cold: Start) -> Hamiltonian:
        """In circuits each further basis takes shots from the energy, so the overlap keeps to the energy's bases."""
        whole = super()._overlap(cold)
        return measured_part(whole, self.hamiltonian) if self._runs_circuits and cold.spins is not None else whole

    def _is_device(self) -> bool:
        if isinstance(self._given_backend, str):
            return self._given_backend.startswith("ibm_")
        from sampler_adapters.qiskit.device import is_device

        return is_device(self._given_backend)

    def _check_fits(self, qubits: int) -> None:
        """Refuse a circuit that is wider than a simulated device. A real one is not looked up for this."""
        if self._is_noisy and not self._is_device() and qubits > self.backend.num_qubits:
            raise InvalidInputError(
                f"{self.backend_name} cannot run this circuit: it has {self.backend.num_qubits} qubits, and the "
                f"circuit needs {qubits}; choose a larger backend, such as fake_fez",
                field="backend",
            )

    @property
    def _has_couplers(self) -> bool:
        """Whether the backend's qubits are not all neighbours. A device is not looked up for this."""
        if isinstance(self._given_backend, str):
            return self._given_backend.startswith(("fake_", "ibm_"))
        return self._given_backend.coupling_map is not None

    def _choose_layout(self) -> Layout:
        from sampler_adapters.qiskit.device import Device
        from sampler_adapters.qiskit.patches import check_joined, outside, place_step

        step, given = self.circuit.circuit(1), self._given_layout
        if given is None:
            return {"qubits": place_step(step, self.circuit.system_qubits, self.backend, self._avoid)}
        check_layout(given, {"qubits": step.num_qubits}, self.backend, self._avoid)
        check_joined(Device(self.backend, outside(self.backend, given["qubits"])))
        return given

    @property
    def _placed(self) -> SamplerCircuit:
        """The steps on their qubits."""
        if self.layout is None:
            return self.circuit
        from sampler_adapters.qiskit.circuits import PlacedCircuit
        from sampler_adapters.qiskit.patches import outside

        return PlacedCircuit(self.circuit, self.layout["qubits"], outside(self.backend, self.layout["qubits"]))

    def _copy_with(self, **changes: Any) -> Self:
        """A copy that has forgotten where its circuits were placed."""
        other = copy.copy(self)
        for name in self._placed_properties:
            vars(other).pop(name, None)
        if "backend" in vars(self):
            changes["backend"] = self.backend
        vars(other).update(changes)
        return other

    @property
    def _noise(self) -> str:
        """A name for the noise that the backend simulates, if any. A real device has only its own name."""
        if not self._has_qiskit_backend or self._is_device():
            return ""
        from sampler_adapters.qiskit.noise import noise_name

        return noise_name(self.backend)

    @property
    def _tags(self) -> dict[str, str]:
        noise = {"noise": self._noise or "none simulated"} if self._runs_circuits else {}
        return noise | ({} if self.layout is None else layout_tags(self.layout))

    def _prepare(self) -> None:
        """Find out what the manifests need to know of the backend."""

    def _compiled(self, start: Start | None, depth: int) -> Any:
        from sampler_adapters.qiskit.compiled import Compiled

        if (start, depth) not in self._sized:
            self._sized[start, depth] = Compiled(self._framed(start), self.backend, depth)
        return self._sized[start, depth]

    def _framed(self, start: Start | None, observables: Observables | None = None) -> SamplerCircuit:
        from sampler_adapters.qiskit.circuits import FramedCircuit

        return self._placed if start is None else FramedCircuit(self._placed, start, self.hamiltonian, observables)

    def _show(self, cost: object) -> None:
        _log.info("Circuit on %s: %s", self.backend_name, cost)
