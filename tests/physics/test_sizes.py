"""The cold start, and the refusal of a system that is too large before any such search."""

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector
from typer.testing import CliRunner

from monitor_service import InvalidInputError
from monitor_service.cli import new_app
from sampler_adapters import Bath, OneAncillaSampler, Simulator, WeakMeasurement, run_sampler
from sampler_adapters.cli.command import sampler_command
from sampler_adapters.physics import as_hamiltonian, mixed_field_ising, starts
from sampler_adapters.physics.operators.models import named_model

FAR_APART = [("ZZ", (0, 99_999), 1.0)]


@pytest.mark.parametrize("scale", [1, 1e-170, 1e170])
def test_the_cold_start_of_long_strings_has_the_energy_that_qiskit_finds(scale):
    rng = np.random.default_rng(0)
    for _ in range(6):
        operator = SparsePauliOp(["".join(rng.choice(list("IXYZ"), 12)) for _ in range(10)], rng.normal(size=10))
        terms = [(string, scale * size) for string, size in operator.to_list()]
        cold = starts.start_of(as_hamiltonian(terms), 1.0, "cold")
        assert cold.energy / scale == pytest.approx(Statevector(cold.dense).expectation_value(operator).real)
        assert cold.energy < 0


@pytest.fixture
def no_costly_work(monkeypatch):
    monkeypatch.setattr(starts, "cold_spins", lambda *_: pytest.fail("the cold start was searched for"))


@pytest.mark.usefixtures("no_costly_work")
@pytest.mark.parametrize(
    ("kind", "hamiltonian", "options", "message"),
    [
        *((Bath, FAR_APART, {"backend": name}, "can simulate 26 qubits") for name in ("numpy", "aer", "cirq")),
        (Bath, FAR_APART, {"backend": "fake_manila"}, "do not fit on the 5 qubits"),
        (Simulator, FAR_APART, {}, "the limit is 11"),
        *((kind, FAR_APART, {}, "the limit is 9") for kind in (OneAncillaSampler, WeakMeasurement)),
        (WeakMeasurement, mixed_field_ising(8), {}, "limit is 7"),
        (WeakMeasurement, mixed_field_ising(2), {"backend": "fake_manila", "register_qubits": 3}, "needs 9"),
        (OneAncillaSampler, mixed_field_ising(5), {"backend": "fake_manila"}, "needs 6"),
    ],
)
def test_size_is_checked_first(kind, hamiltonian, options, message):
    with pytest.raises(InvalidInputError, match=message):
        run_sampler(kind(hamiltonian, beta=1, **options), goal="steady")


@pytest.mark.usefixtures("no_costly_work")
def test_the_command_a_dry_run_and_pubs_check_it_first_too():
    app = new_app("")
    app.command()(sampler_command(Bath))
    for flags, message in (([], "can simulate 26"), (["--backend", "fake_manila", "--dry-run"], "do not fit")):
        assert message in str(CliRunner().invoke(app, ["bath", "--qubits", "3000", *flags]).exception)
    with pytest.raises(InvalidInputError, match="do not fit"):
        Bath(FAR_APART, beta=1, backend="fake_manila").pubs(1, 1, seed=0)


def test_the_width_that_is_checked_is_the_circuits():
    sampler = WeakMeasurement(mixed_field_ising(2), beta=1, register_qubits=3)
    assert sampler.circuit.circuit(1).num_qubits == 9


def test_a_model_of_too_many_terms_is_not_built():
    with pytest.raises(InvalidInputError, match="4,498,500 bonds"):
        named_model("fully-connected", 3000)
