"""`gibbs-sample qiskit`."""

from typing import Annotated

from monitor_service import InvalidInputError
from monitor_service.cli import RuleSettings, option_panel, rule_settings, with_groups
from sampler_adapters.cli.circuits import Backend, run_circuit
from sampler_adapters.cli.model import Model, model_options
from sampler_adapters.cli.sampler import Seed
from sampler_adapters.cli.session import Session
from sampler_adapters.physics import local_couplings
from sampler_adapters.weak_measurement import DELTA, REGISTER_QUBITS

_option = option_panel("Protocol", show_default=True)


@with_groups(model=model_options, settings=rule_settings, session=Session, where=Backend)
def qiskit(
    model: Model,
    settings: RuleSettings,
    session: Session,
    where: Backend,
    delta: Annotated[float, _option("δ, the Lindblad time of one step. A smaller one lowers the floor.")] = DELTA,
    register_qubits: Annotated[int, _option("The qubits of the frequency register.")] = REGISTER_QUBITS,
    seed: Seed = None,
) -> None:
    """Run the weak-measurement circuit, until the monitor says stop. σ_E is 1 unless --sigma-e is given."""
    from sampler_adapters.qiskit.operators import pauli_operator
    from sampler_adapters.qiskit.weak_measurement import WeakMeasurementCircuit

    if where.shots_per_schedule != 1:
        raise InvalidInputError("--shots-per-schedule is for one-ancilla; this circuit has no schedule")
    if model.system.labels != tuple(local_couplings(model.system.dimension.bit_length() - 1)[1]):
        raise InvalidInputError(
            "this circuit couples through each qubit's X and Z; leave --couplings out", field="couplings"
        )
    if settings.get("rate", "metropolis") != "metropolis":
        raise InvalidInputError("this circuit has the Metropolis rate; leave --rate out", field="rate")
    sigma_e = settings.get("sigma_e", 1.0)
    circuit = WeakMeasurementCircuit(
        pauli_operator(model.system), beta=model.beta, sigma_e=sigma_e, delta=delta, register_qubits=register_qubits
    )
    description = f"{model.description}, σ_E = {sigma_e:g}, δ = {delta:g}, {register_qubits} register qubits"
    run_circuit(session, circuit, settings, where, name="qiskit", description=description, seed=seed)
