"""What the commands that run circuits share."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, NoReturn

from monitor_service import InvalidInputError
from monitor_service.cli import RuleSettings, option_panel, say
from sampler_adapters.cli.sampler import Sampler, sampler_config
from sampler_adapters.cli.session import Session
from sampler_adapters.qiskit.protocol import SamplerCircuit

# A job's fixed cost is large, and circuits are slow beside trajectories.
_LEAST_GROUPS = 40
_MOST_STEPS = 200_000

_option = option_panel("Backend", show_default=True)


@dataclass(frozen=True)
class Backend:
    """The options for where circuits run. A command that declares `backend` itself sets its own default."""

    backend: Annotated[str, _option("aer, a fake device such as fake_manila, or a device such as ibm_fez.")] = "aer"
    instance: Annotated[str | None, _option("The IBM instance, by name or CRN, that has the device.")] = None
    shots_per_schedule: Annotated[int, _option("The shots that share one drawn schedule, in an ensemble.")] = 1
    dry_run: Annotated[bool, _option("Show the floor and the circuit's size, and run nothing.", "--dry-run")] = False


def run_circuit(
    session: Session,
    circuit: SamplerCircuit,
    settings: RuleSettings,
    where: Backend,
    *,
    name: str,
    description: str,
    seed: int | None,
) -> NoReturn:
    """Run a circuit as the kind of run that the settings ask for, and report. `name` is the command's."""
    from sampler_adapters.qiskit.backends import aer_chain, backend_shots, find_backend, is_device
    from sampler_adapters.qiskit.compiled import CircuitCost, Compiled

    def show(cost: CircuitCost) -> None:
        say(f"Circuit on {where.backend}: {cost}")

    config = sampler_config(settings, **circuit.settings)
    if config.kind == "chain" and where.backend != "aer":
        raise InvalidInputError(
            "only Aer can carry a state from job to job; on any other backend, add --ensemble --depth STEPS",
            field="backend",
        )
    if where.backend.startswith("ibm_") and not (where.dry_run or (config.max_shots and config.max_depth)):
        raise InvalidInputError("a device needs a budget: give --max-shots and --max-depth", field="max_shots")
    if config.kind == "chain" and where.shots_per_schedule != 1:
        raise InvalidInputError("--shots-per-schedule is for --ensemble; a chain is one shot")
    backend = find_backend(where.backend, instance=where.instance)
    sampler = Sampler(
        name=name,
        description=f"{description}, on {where.backend}",
        chain=lambda seed: aer_chain(circuit, seed=seed, on_cost=show),
        shots=lambda: backend_shots(circuit, backend, shots_per_schedule=where.shots_per_schedule, on_cost=show),
        floor=circuit.floor(),
        noisy=where.backend != "aer",
        least_shots=_LEAST_GROUPS * where.shots_per_schedule * (25 if is_device(backend) else 1),
        most_steps=_MOST_STEPS * (50 if is_device(backend) else 1),
    )

    def sizes() -> Iterator[dict[str, int]]:
        for depth in sorted({config.base_depth or 1, config.max_depth or 0} - {0}):
            cost = Compiled(circuit, backend, depth).cost
            show(cost)
            yield cost._asdict()

    if where.dry_run:
        session.dry_run(sampler, config, sizes())
    session.run(sampler, config, seed)
