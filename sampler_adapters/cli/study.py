"""The options that name a sampler for an exact study."""

from typing import Annotated, Any, NamedTuple

from monitor_service import InvalidInputError, merge_settings
from monitor_service.cli import ConfigFile, file_settings, option_panel
from sampler_adapters.cli.protocol import SHARED, build, protocol_options
from sampler_adapters.physics import Hamiltonian, Start
from sampler_adapters.sampler import Sampler
from sampler_adapters.samplers.one_ancilla import OneAncillaSampler
from sampler_adapters.samplers.simulator import Simulator

_PROTOCOLS: dict[str, type[Sampler]] = {kind.name: kind for kind in (Simulator, OneAncillaSampler)}
_RUNNING = ("scheme", "register_qubits", "backend", "instance", "shots_per_schedule")
_option = option_panel("Protocol")

any_protocol = protocol_options(*_PROTOCOLS.values(), leave_out=_RUNNING)
simulator_only = protocol_options(Simulator, leave_out=(*_RUNNING, "delta"))


class Study(NamedTuple):
    protocol: Annotated[str, _option("simulate, the default, or one-ancilla.")] = "simulate"
    start: Annotated[
        str, _option("haar, the default; hot, cold, ground, top or gibbs; bits such as 011; or a file with a state.")
    ] = "haar"
    config: ConfigFile = None

    def sampler(self, hamiltonian: Hamiltonian, options: dict[str, Any]) -> tuple[Sampler, Start]:
        if self.protocol not in _PROTOCOLS:
            raise InvalidInputError(f"protocol is {self.protocol!r}; it must be {' or '.join(_PROTOCOLS)}")
        settings = merge_settings(
            file_settings(self.config), {name: options[name] for name in SHARED if name in options}
        )
        sampler, _ = build(_PROTOCOLS[self.protocol], hamiltonian, options, settings)
        return sampler, sampler.start(self.start)
