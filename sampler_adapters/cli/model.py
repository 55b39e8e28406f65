"""The options that name a system."""

import logging
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from monitor_service import InvalidInputError
from monitor_service.cli import option_panel
from sampler_adapters.physics import Hamiltonian
from sampler_adapters.physics.operators.models import named_model
from sampler_adapters.physics.parsers.files import read_hamiltonian, with_couplings
from sampler_adapters.physics.parsers.labelled import order_log

_option = option_panel("Model")


def model_options(
    model: Annotated[
        str | None, _option("The paper's ising, the default, or fully-connected; or mixed-field or xxz, on a lattice.")
    ] = None,
    qubits: Annotated[int | None, _option("The number of qubits. Default: 3.")] = None,
    coupling: Annotated[float | None, _option("J, the strength of each bond. Default: 1.")] = None,
    field: Annotated[float | None, _option("h, the transverse field. Default: 0.5, or 1 for mixed-field.")] = None,
    lattice: Annotated[
        str | None, _option("chain, ring, square or torus, or the graph of a device such as fake_fez. Default: ring.")
    ] = None,
    longitudinal_field: Annotated[float | None, _option("g, the field along Z. Default: 0.5, or 0 for xxz.")] = None,
    anisotropy: Annotated[float | None, _option("Δ, for xxz. Default: 0.5.")] = None,
    hamiltonian: Annotated[
        Path | None, _option("In place of a model: a file of Pauli terms, or a matrix.", metavar="FILE")
    ] = None,
    select: Annotated[
        str | None, _option("The variable or data set to read, if that file has several.", metavar="NAME")
    ] = None,
    couplings: Annotated[
        str | None,
        _option("A file of couplings, or 'uniform' for all Pauli strings. Default: each X and Z.", metavar="FILE"),
    ] = None,
) -> Hamiltonian:
    given = {"name": model, "qubits": qubits, "coupling": coupling, "field": field}
    given |= {"lattice": lattice, "longitudinal_field": longitudinal_field, "anisotropy": anisotropy}
    chosen = {name: value for name, value in given.items() if value is not None}
    if hamiltonian is not None and chosen:
        raise InvalidInputError("--hamiltonian takes the place of --model, --qubits, --coupling and the other numbers")
    if hamiltonian is None and select is not None:
        raise InvalidInputError("--select picks from the file of --hamiltonian", field="select")
    order_log.setLevel(logging.INFO)
    found = _built_in(chosen) if hamiltonian is None else read_hamiltonian(hamiltonian, select)
    if couplings is None:
        return found
    return found.with_couplings(None if couplings == "uniform" else with_couplings(found.matrix, couplings))


def _built_in(options: dict[str, Any]) -> Hamiltonian:
    if not options.get("lattice", "").startswith(("fake_", "ibm_")):
        return named_model(**options)
    from sampler_adapters.qiskit.backends import find_backend
    from sampler_adapters.qiskit.layout import device_model

    model, device = partial(named_model, options.pop("name", "ising")), find_backend(options.pop("lattice"))
    return device_model(model, device, options.pop("qubits", 3), **options)
