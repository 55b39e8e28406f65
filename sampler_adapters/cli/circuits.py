"""What the commands that run circuits share."""

from dataclasses import dataclass
from typing import Annotated, Any, NoReturn

import typer

from monitor_service import InvalidInputError
from monitor_service.cli import RuleSettings, print_json
from sampler_adapters.cli.session import Sampler, Session, sampler_config, say
from sampler_adapters.physics.floor import Floor
from sampler_adapters.qiskit.protocol import SamplerCircuit

# A job's fixed cost is large, and circuits are slow beside trajectories.
_LEAST_GROUPS = 40
_MOST_STEPS = 200_000


def _option(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Backend")


@dataclass(frozen=True)
class Backend:
    """The options for where circuits run. A command that declares `backend` itself sets its own default."""

    backend: Annotated[str, _option("aer, a fake device such as fake_manila, or a device such as ibm_fez.")] = "aer"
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
    floor: Floor | None,
    seed: int | None,
) -> NoReturn:
    """Run a circuit as the kind of run that the settings ask for, and report. `name` is the command's."""
    from sampler_adapters.qiskit.backends import aer_chain, backend_shots, find_backend, is_device
    from sampler_adapters.qiskit.compiled import Compiled, Cost

    def show(cost: Cost) -> None:
        say(f"Circuit on {where.backend}: {cost}")

    config = sampler_config(settings, **circuit.settings)
    if config.kind == "chain" and where.backend != "aer":
        raise InvalidInputError(
            "only Aer can carry a state from job to job; on any other backend, add --ensemble --depth STEPS",
            field="backend",
        )
    if where.backend.startswith("ibm_") and not (where.dry_run or (config.max_shots and config.max_depth)):
        raise InvalidInputError("a device needs a budget: give --max-shots and --max-depth", field="max_shots")
    backend = find_backend(where.backend)
    sampler = Sampler(
        name=name,
        description=f"{description}, on {where.backend}",
        chain=lambda seed: aer_chain(circuit, seed=seed, on_cost=show),
        shots=lambda: backend_shots(circuit, backend, shots_per_schedule=where.shots_per_schedule, on_cost=show),
        floor=floor,
        noisy=where.backend != "aer",
        least_shots=_LEAST_GROUPS * where.shots_per_schedule * (25 if is_device(backend) else 1),
        most_steps=_MOST_STEPS * (50 if is_device(backend) else 1),
    )
    if not where.dry_run:
        session.run(sampler, config, seed)
    sampler.announce_floor(config)
    costs = [
        Compiled(circuit, backend, depth).cost
        for depth in sorted({config.base_depth or 1, config.max_depth or 0} - {0})
    ]
    for cost in costs:
        show(cost)
    if session.as_json:
        print_json({"floor": floor._asdict() if floor else None, "circuits": [cost._asdict() for cost in costs]})
    raise typer.Exit
