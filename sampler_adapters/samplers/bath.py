"""System-bath rounds, as experiments run them."""

import logging
import math
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from monitor_service import GroupBatch, InvalidInputError, RunConfig, RunInfo
from monitor_service.model.goals import DEFAULT_GOAL, goal_named
from sampler_adapters.bath import Rounds
from sampler_adapters.bath.engine import MAX_QUBITS, bath_shots
from sampler_adapters.bath.gates import Slicing, local_spectrum, two_qubit_cost
from sampler_adapters.bath.rounds import checked_slices, given_misread, named_rounds
from sampler_adapters.bath.schedules import BathDesign, spread_sites
from sampler_adapters.bath.sites import default_sites
from sampler_adapters.bath.suitability import Flags, misfit_of, misfit_words, suited_flags, transition_energy
from sampler_adapters.bits.frame import CircuitFrame
from sampler_adapters.bits.manifest import Misread
from sampler_adapters.driver import ShotSource
from sampler_adapters.physics import Start
from sampler_adapters.physics.numerics import check_count
from sampler_adapters.physics.observables import Observables
from sampler_adapters.physics.operators.paulis import Term
from sampler_adapters.physics.symmetries import Generators, Symmetry
from sampler_adapters.qiskit.options import JobOptions
from sampler_adapters.sampler import Fact, Sampler
from sampler_adapters.samplers.circuit_sampler import CircuitSampler
from sampler_adapters.samplers.layouts import Layout, check_layout

if TYPE_CHECKING:
    from sampler_adapters.qiskit.circuits import BathCircuit
    from sampler_adapters.qiskit.layout import DeviceLayout

_log = logging.getLogger(__name__)

_FLAT_SLICES = 3
_SHOWN_PAIRS = 4
# A noisy simulation applies every gate and every error to the whole state, for each shot.
_MOST_NOISY_QUBITS = 20
# A batch's draws take about 100 bytes for each ancilla and step.
_MOST_DRAWS = 2_000_000


class Bath(CircuitSampler):
    """Run system-bath rounds, with any number of ancillas, on a system of any size.

    Args:
        hamiltonian: Anything that `as_hamiltonian` takes.
        beta: The inverse temperature of the ancillas. With inf they cool the system towards its ground state.
        ancillas: How many ancillas are coupled in each round. Default: one for every two spins.
        pulse: flat, or gaussian, which has a temperature reading. In Python, also a function of an array of times.
        duration: T, the length of a round. Default: 0.75, or 6σ for a Gaussian pulse.
        strength: α, the coupling strength. Default: 1.75, or 0.6 for a Gaussian pulse.
        slices: The time slices of a round. Default: 3, or for a Gaussian pulse as many as it and the spectrum need.
        envelope_width: σ, the width of a Gaussian pulse. Default: a sixth of the duration, or 1.
        max_splitting: Draw each splitting uniformly up to this. Default: 8, unless the pulse is Gaussian.
        splitting: One fixed splitting.
        rate_width: Draw splittings from the paper's Gaussian prior of this width, a Gaussian pulse's default prior.
        ancilla_state: thermal, or ground for ancillas that are only reset.
        sites: fixed, or in simulation random, for new sites in each round.
        paulis: The Paulis among which each coupling is drawn.
        misread: Correct for misread ancillas: a rate; the rates for 0 and for 1, as in 0.01,0.03; backend, for its own;
            or calibrate, to measure them. In Python, also a pair for each ancilla.
        backend: numpy, aer, aer_mps, cirq, a fake device such as fake_fez, or a device such as ibm_fez. In Python, also
            any `BackendV2` or `cirq.Sampler`.
        instance: The IBM instance, by name or CRN, that has the device.
        avoid: The device's qubits to leave unused, as in 3,17. In Python, a list.
        layout: Keep the qubits of an earlier job: a file with what --dry-run --json printed. In Python, also another
            sampler's `layout`. By default the device's last calibration chooses them.
        decoupling: Runtime's dynamical decoupling of idle qubits: XX, XpXm or XY4.
        rep_delay: Runtime's delay between shots, in seconds.
        job_tags: Your own tags for each Runtime job, with commas between them. In Python, also a list.
        max_job_seconds: The most machine time that one Runtime job may take.
        shots_per_schedule: The shots that share one drawn schedule, in circuits.
        bond_dimension: The largest bond dimension that aer_mps keeps. Default: 32.
        energy_every_round: Record the energy after every round, which sharpens the relaxation time. Only on numpy.

    Attributes:
        rounds: The pulse and the draws of a round.

    >>> from sampler_adapters.physics import mixed_field_ising
    >>> Bath(mixed_field_ising(100), beta=1, ancillas=50).default_goal
    'steady'
    """

    name = "bath"
    chain = Sampler.chain
    _other_backends = ("numpy", "cirq")
    _has_rounds = True
    _slicing = Slicing.COUPLING_AROUND
    _has_warned = False
    _placed_properties = ("layout", "_layout", "design", "circuit", "own_error")
    #: The sites of a run on a device that release 0.2 finished, whose qubits are not known.
    _finished_sites: list[int] | None = None

    def __init__(
        self,
        hamiltonian: Any,
        *,
        beta: float,
        ancillas: int | None = None,
        pulse: str | Callable[[Any], Any] = "flat",
        duration: float | None = None,
        strength: float | None = None,
        slices: int | None = None,
        envelope_width: float | None = None,
        max_splitting: float | None = None,
        splitting: float | None = None,
        rate_width: float | None = None,
        ancilla_state: str = "thermal",
        sites: str = "fixed",
        paulis: str = "XYZ",
        misread: str | float | Sequence[Any] | None = None,
        backend: Any = "numpy",
        instance: str | None = None,
        avoid: str | Collection[int] | None = None,
        layout: Any = None,
        decoupling: str | None = None,
        rep_delay: float | None = None,
        job_tags: str | Sequence[str] | None = None,
        max_job_seconds: int | None = None,
        shots_per_schedule: int = 1,
        bond_dimension: int | None = None,
        energy_every_round: bool = False,
    ) -> None:
        self._cirq_sampler = backend if hasattr(backend, "run_sweep") else None
        backend = backend if self._cirq_sampler is None else "cirq"
        super().__init__(
            hamiltonian,
            beta=beta,
            backend=backend,
            instance=instance,
            avoid=avoid,
            layout=layout,
            shots_per_schedule=shots_per_schedule,
            job_options=JobOptions.checked(decoupling, rep_delay, job_tags, max_job_seconds),
        )
        self.rounds: Rounds = named_rounds(
            beta,
            pulse,
            duration=duration,
            strength=strength,
            envelope_width=envelope_width,
            max_splitting=max_splitting,
            splitting=splitting,
            rate_width=rate_width,
            ancilla_state=ancilla_state,
        )
        self.ancillas = (self.hamiltonian.width + 1) // 2 if ancillas is None else ancillas
        check_count("ancillas", self.ancillas)
        self._has_default_slices = slices is None and pulse == "gaussian"
        if slices is None:
            needed = self.rounds.accurate_slices(local_spectrum(self.hamiltonian.terms))
            slices = _FLAT_SLICES if pulse == "flat" else needed
        self.slices = checked_slices(slices)
        self._sites, self._paulis, self._bond_dimension = sites, paulis.upper(), bond_dimension
        self._energy_every_round = energy_every_round
        self._misread: str | Misread = (
            misread
            if isinstance(misread, str) and misread in ("backend", "calibrate")
            else given_misread(misread, self.ancillas)
        )
        self._asked_misread = self._misread
        self._check_choices()
        self.default_goal = "steady" if self.rounds.why_no_temperature else "temperature"
        self.most_steps = min(self.most_steps, _MOST_DRAWS * shots_per_schedule // self.ancillas)

    @staticmethod
    def farrell(hamiltonian: Any, *, beta: float, **parameters: Any) -> "Bath":
        """The rounds of Farrell and others, arXiv:2605.26245, as their code runs them.

        Args:
            hamiltonian: Anything that `as_hamiltonian` takes.
            beta: The inverse temperature of the ancillas.
            parameters: `duration` (T, 0.75), `strength` (α, 1.75), `slices` (3), `max_splitting` (8), `ancillas` (1)
                and `sites` (random), and those of `Bath` that do not shape the round, such as `backend`.

        Returns:
            The sampler.
        """
        from sampler_adapters.samplers.published import Farrell

        return Farrell(hamiltonian, beta=beta, **parameters)

    @staticmethod
    def lloyd_abanin(
        hamiltonian: Any, *, beta: float, h: float, theta: float, delta: float, **parameters: Any
    ) -> "Bath":
        """The rounds of Lloyd and Abanin, arXiv:2506.21318, as their code runs them.

        Args:
            hamiltonian: Anything that `as_hamiltonian` takes.
            beta: The inverse temperature that the pulse is shaped for.
            h: The ancillas' splitting.
            theta: θ, the sum of a round's coupling angles.
            delta: δ, the length of a slice.
            parameters: `NT` (5), `trotter_order` (1), `ancillas` (1) and `sites` (random), and those of `Bath` that do
                not shape the round, such as `backend`.

        Returns:
            The sampler.
        """
        from sampler_adapters.samplers.published import LloydAbanin

        return LloydAbanin(hamiltonian, beta=beta, h=h, theta=theta, delta=delta, **parameters)

    @cached_property
    def design(self) -> BathDesign:
        """The rounds on this system, with the sites that suit the backend."""
        sites = None if self._sites == "random" else self._moved_sites or self._even_sites
        return self._design_on(sites if self._layout is None else self._layout.sites)

    def _design_on(self, sites: Sequence[int] | None) -> BathDesign:
        shape = {"ancillas": self.ancillas, "slices": self.slices}
        return BathDesign(
            self.hamiltonian, self.rounds, **shape, sites=sites, paulis=self._paulis, slicing=self._slicing
        )

    @cached_property
    def circuit(self) -> "BathCircuit":
        from sampler_adapters.qiskit.backends import chain_order
        from sampler_adapters.qiskit.circuits import BathCircuit

        if self._layout is not None:
            return BathCircuit(self.design, self._layout.qubits, self._layout.paths, self._avoid)
        is_chain = self._is_mps and self.design.sites is not None
        return BathCircuit(self.design, chain_order(self.design.spins, self.design.sites or ()) if is_chain else None)

    @cached_property
    def backend(self) -> Any:
        """Qiskit's backend. A device is looked up only now."""
        from sampler_adapters.qiskit.backends import mps_backend

        return super().backend if self._bond_dimension is None else mps_backend(self._bond_dimension)

    @property
    def settings(self) -> dict[str, Any]:
        return self.design.settings

    def config(self, **settings: Any) -> RunConfig:
        goal, why = goal_named(settings.get("goal", DEFAULT_GOAL)), self.rounds.why_no_temperature
        if why and goal.has_target and self.beta < math.inf:
            what = "temperature reading" if goal.tests_temperature else "centre"
            raise InvalidInputError(f"this record has no {what}, since {why}; use --goal steady", field="goal")
        if goal.tests_balance and self._misread:
            raise InvalidInputError("the goal balance cannot correct for misreading; use --goal temperature")
        ensemble = {"kind": "ensemble", "base_depth": self.first_depth}
        return super().config(**ensemble | settings)

    def check(self, config: RunConfig, *, dry_run: bool = False) -> None:
        if config.kind == "chain":
            raise InvalidInputError("bath makes no chain; run it as an ensemble", field="kind")
        super().check(config, dry_run=dry_run)
        self.check_size(dry_run=dry_run)
        self._warn_of_misfit()

    def _warn_of_misfit(self) -> None:
        if self.own_error and not self._has_warned:
            _log.warning("warning: %s", self.own_error)
        self._has_warned = True

    @cached_property
    def own_error(self) -> str:
        energy = transition_energy(self.hamiltonian.terms, self._paulis)
        misfit = misfit_of(self.rounds, self.slices, self._slicing, energy)
        return "" if misfit is None else misfit_words(misfit, energy, self._suited_flags(energy, misfit.slices))

    def _suited_flags(self, energy: float, slices: int | None) -> Flags:
        """The flags that suit transitions of this energy, given the slices that would do so alone, if any would."""
        return suited_flags(self.rounds, energy) if slices is None else {"slices": slices}

    def check_size(self, *, dry_run: bool = False) -> None:
        qubits = self.hamiltonian.width + self.ancillas
        if self._has_couplers:
            from sampler_adapters.qiskit.layout import check_fits

            check_fits(self.backend.name, self.backend.num_qubits, self.hamiltonian.width, self.ancillas)
        if dry_run or self._is_device() or self._cirq_sampler is not None or self._is_mps:
            return
        if qubits > (most := _MOST_NOISY_QUBITS if self._is_noisy else MAX_QUBITS):
            larger = "numpy takes it, without noise" if qubits <= MAX_QUBITS else "aer_mps takes long chains"
            raise InvalidInputError(
                f"{self.backend_name} can simulate {most} qubits, and this has {qubits}. The backend {larger}; a "
                "device such as ibm_fez takes up to 156; and --dry-run shows the size of any circuit",
                field="backend",
            )

    @property
    def noise_free(self) -> bool:
        return self._cirq_sampler is None and super().noise_free

    def _circuit_shots(self, start: Start | None, observables: Observables) -> ShotSource:
        start = self._start_of_shots(start)
        if self.backend_name != "cirq":
            return self._prepared_first(super()._circuit_shots(start, observables))
        self._prepare()
        from sampler_adapters.cirq import cirq_shots

        return cirq_shots(
            self.design, start, observables, shots_per_schedule=self.shots_per_schedule, sampler=self._cirq_sampler
        )

    def _start_of_shots(self, start: Start | None) -> Start:
        return start or self.start("hot")

    def _prepared_first(self, source: ShotSource) -> ShotSource:
        """A calibration on a device is a paid job, so it waits until a run is open and has asked for shots."""
        if not (self.is_paid and self._misread == "calibrate"):
            self._prepare()
            return source

        def sample(shots: int, depth: int, rng: np.random.Generator) -> GroupBatch:
            self._prepare()
            return source(shots, depth, rng)

        return sample

    def _run_pairs(
        self,
        members: Sequence[tuple[CircuitFrame, int]],
        observables: Observables,
        pairs: int,
        rng: np.random.Generator,
    ) -> GroupBatch:
        self._prepare()
        if self.backend_name != "cirq":
            return super()._run_pairs(members, observables, pairs, rng)
        from sampler_adapters.cirq import cirq_pairs

        return cirq_pairs(self.design, members, pairs, rng, shots=self.shots_per_schedule, sampler=self._cirq_sampler)

    def _numpy_shots(self, start: Start | None, observables: Observables, *, with_energy: bool) -> ShotSource:
        """Every shot of a bath has its energy, whether or not the run asks."""
        start = start or self.start("hot")
        return bath_shots(self.design, start, observables, energy_every_round=self._energy_every_round)

    def probes(self, starts: Sequence[Start]) -> tuple[list[Symmetry], list[Start]]:
        design = self.design
        generators = Generators(
            self.hamiltonian,
            design.couplings,
            drift=design.gates.drift,
            remedy=self._remedy,
            is_circuit=self._runs_circuits,
        )
        return generators.probes(starts)

    def _remedy(self, breakers: Sequence[Term], spins: int) -> str:
        """The flags that bring in one of these couplings."""
        sites = set(self.design.sites or range(spins))
        if beside := [each for each in breakers if each.qubits[0] in sites and each.letters not in self._paulis]:
            return f"add a coupling through {beside[0].letters} (--paulis {self._paulis}{beside[0].letters})"
        letter, (site,), _ = min(breakers, key=lambda each: each.letters not in self._paulis)
        paulis = f" --paulis {self._paulis}{letter}" * (letter not in self._paulis)
        return f"add a coupling through {letter} on spin {site} (--ancillas {spins}{paulis})"

    def size_facts(self, config: RunConfig, start: Start | None = None) -> list[Fact]:
        if self._has_qiskit_backend:
            from sampler_adapters.qiskit.compiled import Compiled

            compiled = Compiled(self.circuit, self.backend, 1)
            gates, depth = compiled.cost.two_qubit_gates, compiled.two_qubit_depth
        else:
            gates, depth = two_qubit_cost(self.design.gates)
        return [
            Fact("two_qubit_gates_per_round", gates, "Two-qubit gates in a round", f"{gates:,}"),
            Fact("two_qubit_depth_per_round", depth, "Two-qubit layers of a round", f"{depth:,}"),
            *super().size_facts(config, start),
        ]

    def facts(self, config: RunConfig, step: int | None) -> list[Fact]:
        return self._layout_facts()

    def _layout_facts(self) -> list[Fact]:
        if self._layout is None or self._finished_sites:
            return []
        spins, (qubits, sites, _) = self.design.spins, self._layout
        pairs = (f"q{site} on {qubits[site]} with {qubits[spins + at]}" for at, site in enumerate(sites))
        return [
            Fact(
                "layout",
                self.layout,
                "Spins with ancillas",
                ", ".join(list(pairs)[:_SHOWN_PAIRS]) + ", ..." * (len(sites) > _SHOWN_PAIRS),
            )
        ]

    def describe(self, start: Start | None) -> str:
        couplings = f"{self.ancillas} ancillas through {self._paulis} on {self._sites} sites"
        couplings += f" {self._moved_sites!s:.60}" if self._moved_sites else ""
        words = f"{self._model}, {couplings}, {self.rounds}, {self.slices} slices, on {self.backend_name}"
        words += self._job_options.phrase
        return words + ", corrected for misreading" * bool(self._misread) + self._origin(start)

    def resuming(self, run: RunInfo) -> Self:
        """Release 0.2 took the fewest slices, and off a device spread the sites evenly. Its runs go on so."""
        description, fewest = (
            run.tags.get("sampler", ""),
            self.rounds.fewest_slices(local_spectrum(self.hamiltonian.terms)),
        )
        if self._has_default_slices and fewest != self.slices and f"{self.rounds}, {fewest} slices" in description:
            return self._copy_with(slices=fewest, _sized={}, _makers={}).resuming(run)
        if self._moved_sites and f"on fixed sites, {self.rounds}" in description:
            return self._copy_with(_moved_sites=None)
        earlier = super().resuming(run)
        is_own = self._has_couplers and description.startswith(self.describe(None))
        if is_own and "layout" not in run.tags and self.ancillas < self.hamiltonian.width:
            labels = {f"q{site}": site for site in range(self.hamiltonian.width)}
            sites = [labels[label] for label in run.config.labels if label in labels]
            if len(sites) == self.ancillas:
                return self._copy_with(_finished_sites=sites)
        return earlier

    def _copy_with(self, **changes: Any) -> Self:
        return super()._copy_with(_misread=self._asked_misread, **changes)

    @property
    def _even_sites(self) -> list[int]:
        return spread_sites(self.hamiltonian.width, self.ancillas)

    @cached_property
    def _moved_sites(self) -> list[int] | None:
        """The sites that are taken because the even ones would be a trap. A device's layout chooses its own."""
        if self._sites == "random" or self._has_couplers:
            return None
        sites = default_sites(self.hamiltonian, self.ancillas, self._paulis)
        return None if sites == self._even_sites else sites

    @property
    def floor_phrase(self) -> str:
        return "not computed for this protocol"

    @property
    def _is_mps(self) -> bool:
        if not self._has_qiskit_backend:
            return False
        from sampler_adapters.qiskit.compiled import is_mps

        return is_mps(self.backend)

    @property
    def _is_noisy(self) -> bool:
        return self.backend_name != "aer_mps" and super()._is_noisy

    @cached_property
    def _layout(self) -> "DeviceLayout | None":
        """The device's qubit for each wire, or None on a backend whose qubits are all neighbours."""
        if not self._has_couplers:
            return None
        if self._sites == "random":
            raise InvalidInputError(
                "on a device each ancilla sits beside its spin; give --sites fixed, since random is for simulators"
            )
        from sampler_adapters.qiskit.device import Device
        from sampler_adapters.qiskit.layout import Placer

        placer, given = Placer(Device(self.backend, self._avoid), self._design_on(self._even_sites)), self._given_layout
        if given is None:
            return placer.best(self._finished_sites)
        lengths = {"spins": self.hamiltonian.width, "ancillas": self.ancillas, "sites": self.ancillas}
        check_layout(given, lengths, self.backend, self._avoid)
        return placer.routed(**given)

    def _choose_layout(self) -> Layout:
        assert self._layout is not None
        spins, (qubits, sites, _) = self.hamiltonian.width, self._layout
        return {"spins": qubits[:spins], "ancillas": qubits[spins : spins + self.ancillas], "sites": list(sites)}

    @property
    def _placed(self) -> "BathCircuit":
        return self.circuit

    def _is_device(self) -> bool:
        if self._cirq_sampler is None:
            return super()._is_device()
        from sampler_adapters.cirq import is_remote

        return is_remote(self._cirq_sampler)

    @property
    def _noise(self) -> str:
        if self._cirq_sampler is None:
            return super()._noise
        from sampler_adapters.cirq import noise_name

        return noise_name(self._cirq_sampler)

    def _prepare(self) -> None:
        """Rates of misreading are asked for, or measured, once and only when shots are about to be made."""
        self._warn_of_misfit()
        if isinstance(self._misread, str):
            from sampler_adapters.qiskit.backends import measured_misread, reported_misread

            wires = self.design.gates.ancillas
            qubits = list(wires) if self._layout is None else [self._layout.qubits[wire] for wire in wires]
            is_reported = self._misread == "backend"
            found = reported_misread(self.backend, qubits) if is_reported else measured_misread(self._runner, qubits)
            self._misread = given_misread(found, self.ancillas)
            _log.info("Ancillas are misread in up to %.1f%% of rounds.", 100 * max(map(max, found)))
        self.design.misread = self._misread

    def _check_choices(self) -> None:
        problem = ""
        if not self.hamiltonian.has_local_couplings:
            problem = "bath couples through one-qubit Paulis; leave --couplings out, and use --paulis"
        if self._sites not in ("fixed", "random"):
            problem = f"sites is {self._sites!r}; it must be fixed or random"
        if not self._paulis or self._paulis.strip("XYZ") or len(set(self._paulis)) < len(self._paulis):
            problem = f"paulis is {self._paulis!r}; give some of X, Y and Z, each once"
        if self._misread and not self._runs_circuits:
            problem = "NumPy misreads nothing, so there is nothing for --misread to correct"
        if self.backend_name == "cirq" and isinstance(self._misread, str):
            problem = "on Cirq, give --misread as rates"
        if self._energy_every_round and self._runs_circuits:
            problem = "--energy-every-round is for --backend numpy; in a circuit, measuring the energy ends the shot"
        if self._bond_dimension is not None:
            check_count("bond_dimension", self._bond_dimension)
            problem = problem or "--bond-dimension is for --backend aer_mps" * (self.backend_name != "aer_mps")
        if problem:
            raise InvalidInputError(problem)
