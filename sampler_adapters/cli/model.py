"""The options that name a system, and those that set its dynamics."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from monitor_service import InvalidInputError
from monitor_service.cli import ConfigFile, file_settings, option_panel
from sampler_adapters.physics import Lindbladian, System, fully_connected, ising, rates
from sampler_adapters.physics.arrays import Operators
from sampler_adapters.physics.files import read_system, with_couplings
from sampler_adapters.physics.paulis import uniform_couplings
from sampler_adapters.physics.starts import named_start

_FAMILIES = {"ising": ising, "fully-connected": fully_connected}


@dataclass(frozen=True)
class Model:
    """A system at a temperature, and the words that describe it. `family` is None for a user's own."""

    system: System
    beta: float
    description: str
    family: str | None = None


_option = option_panel("Model")


def model_options(
    model: Annotated[str | None, _option("ising, a periodic chain and the default, or fully-connected.")] = None,
    qubits: Annotated[int | None, _option("The number of qubits. Default: 3.")] = None,
    beta: Annotated[float | None, _option("The inverse temperature. Default: 1.")] = None,
    coupling: Annotated[float | None, _option("J, the strength of each ZZ bond. Default: 1.")] = None,
    field: Annotated[float | None, _option("h, the transverse field. Default: 0.5.")] = None,
    hamiltonian: Annotated[
        Path | None, _option("In place of a model: a file of Pauli strings, or a matrix.", metavar="FILE")
    ] = None,
    couplings: Annotated[
        str | None,
        _option("A file of couplings, or 'uniform' for all Pauli strings. Default: each X and Z.", metavar="FILE"),
    ] = None,
    config: ConfigFile = None,
) -> Model:
    beta = file_settings(config).get("beta", 1.0) if beta is None else beta
    own_couplings = None if couplings == "uniform" else couplings
    if hamiltonian is not None:
        if any(value is not None for value in (model, qubits, coupling, field)):
            raise InvalidInputError("--hamiltonian takes the place of --model, --qubits, --coupling and --field")
        system = read_system(hamiltonian, own_couplings)
        description = f"H {_digest(system.hamiltonian)} of dimension {system.dimension}"
    else:
        model, qubits = model or "ising", 3 if qubits is None else qubits
        coupling, field = 1.0 if coupling is None else coupling, 0.5 if field is None else field
        if model not in _FAMILIES:
            raise InvalidInputError(f"model is {model!r}; it must be {' or '.join(_FAMILIES)}", field="model")
        system = _FAMILIES[model](qubits, coupling=coupling, field=field)
        system = system if own_couplings is None else with_couplings(system.hamiltonian, own_couplings)
        description = f"{model}, {qubits} qubits, J = {coupling:g}, h = {field:g}"
    if couplings == "uniform":
        system = System(system.hamiltonian, *uniform_couplings(system.dimension.bit_length() - 1))
    if couplings is not None:
        description += ", uniform couplings" if couplings == "uniform" else f", couplings {_digest(system.couplings)}"
    return Model(system, beta, f"{description}, β = {beta:g}", model)


@dataclass(frozen=True)
class Dynamics:
    """The options for the Lindbladian of a model, and for the state that it starts from."""

    sigma_e: Annotated[float | None, _option("The frequency resolution; 0 is the Davies limit. Default: 1.")] = None
    rate: Annotated[str | None, _option("metropolis, the default, gaussian, glauber or mixture.")] = None
    rate_width: Annotated[float | None, _option("The width σ_γ of a gaussian or glauber rate. Default: 1.")] = None
    rate_mixture: Annotated[
        str | None, _option("A mixture's Gaussians, such as 0.5:1,2:3.", metavar="WIDTH:WEIGHT,...")
    ] = None
    start: Annotated[
        str, _option("haar, the default; ground, top or gibbs; bits such as 011; or a file with a state.")
    ] = "haar"
    config: ConfigFile = None

    def lindbladian(self, model: Model) -> Lindbladian:
        saved = file_settings(self.config)
        sigma_e = self.sigma_e
        if sigma_e is None:
            sigma_e = 0.5 / saved["envelope_width"] if "envelope_width" in saved else saved.get("sigma_e", 1.0)
        return Lindbladian(model.system, beta=model.beta, sigma_e=sigma_e, rate=self._rate(saved))

    def start_state(self, lindbladian: Lindbladian) -> Operators | None:
        return named_start(lindbladian, self.start)

    def describe(self, model: Model, lindbladian: Lindbladian) -> str:
        rate = "" if lindbladian.rate.name == "metropolis" else f", rate {lindbladian.rate.description}"
        start = "" if self.start == "haar" else f", from {Path(self.start).name}"
        return f"{model.description}, σ_E = {lindbladian.sigma_e:g}{rate}{start}"

    def _rate(self, saved: dict[str, Any]) -> rates.Rate:
        name = self.rate or ("mixture" if self.rate_mixture else saved.get("rate", "metropolis"))
        width = saved.get("rate_width", 1.0) if self.rate_width is None else self.rate_width
        if name not in ("metropolis", "gaussian", "glauber", "mixture"):
            raise InvalidInputError(
                f"rate is {name!r}; give --rate metropolis, gaussian, glauber or mixture", field="rate"
            )
        if self.rate_width is not None and name not in ("gaussian", "glauber"):
            raise InvalidInputError("--rate-width is for --rate gaussian or glauber", field="rate_width")
        if (name == "mixture") != (self.rate_mixture is not None):
            raise InvalidInputError("--rate mixture and --rate-mixture WIDTH:WEIGHT,... go together", field="rate")
        if name == "metropolis":
            return rates.metropolis()
        if self.rate_mixture is None:
            return rates.gaussian(width) if name == "gaussian" else rates.glauber(width)
        try:
            parts = [part.partition(":") for part in self.rate_mixture.split(",")]
            widths, weights = [float(part[0]) for part in parts], [float(part[2] or 1) for part in parts]
        except ValueError:
            raise InvalidInputError(
                "--rate-mixture must be WIDTH:WEIGHT,..., such as 0.5:1,2:3", field="rate"
            ) from None
        return rates.gaussian_mixture(widths, weights)


def _digest(operators: Operators) -> str:
    """Tells one user's system from another in a run's tags."""
    return hashlib.sha256(operators.tobytes()).hexdigest()[:8]
