"""The options that name a system."""

from dataclasses import dataclass
from typing import Annotated, Any

import typer

from monitor_service import InvalidInputError
from sampler_adapters.physics import System, fully_connected, ising

_FAMILIES = {"ising": ising, "fully-connected": fully_connected}


@dataclass(frozen=True)
class Model:
    """A system at a temperature, and the words that describe it."""

    system: System
    beta: float
    description: str


def _option(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Model")


def model_options(
    model: Annotated[str, _option("ising (a periodic chain) or fully-connected.")] = "ising",
    qubits: Annotated[int, _option("The number of qubits.")] = 3,
    beta: Annotated[float, _option("The inverse temperature.")] = 1.0,
    coupling: Annotated[float, _option("J, the strength of each ZZ bond.")] = 1.0,
    field: Annotated[float, _option("h, the transverse field.")] = 0.5,
) -> Model:
    if model not in _FAMILIES:
        raise InvalidInputError(f"model is {model!r}; it must be {' or '.join(_FAMILIES)}", field="model")
    system = _FAMILIES[model](qubits, coupling=coupling, field=field)
    return Model(system, beta, f"{model}, {qubits} qubits, J = {coupling:g}, h = {field:g}, β = {beta:g}")
