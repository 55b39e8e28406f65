"""The public API. Each name is imported when it is first used."""

from .attaching import attach as attach
from .cli.command import sampler_command as sampler_command
from .driver import drive as drive
from .driver import follow_advice as follow_advice
from .physics import Hamiltonian as Hamiltonian
from .qiskit.saved import save_result as save_result
from .running import run_sampler as run_sampler
from .sampler import Sampler as Sampler
from .samplers.bath import Bath as Bath
from .samplers.paper_circuits import OneAncillaSampler as OneAncillaSampler
from .samplers.paper_circuits import WeakMeasurement as WeakMeasurement
from .samplers.simulator import Simulator as Simulator
from .session import RunResult as RunResult
from .sweeps.result import SweepResult as SweepResult
from .sweeps.running import sweep as sweep
