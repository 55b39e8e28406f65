"""What a study runs: its grid of cases, and every setting that its numbers depend on."""

import math
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Self

from monitor_service import InvalidInputError
from sampler_adapters.physics import Lindbladian, fully_connected, ising

FAMILIES = {"ising": ising, "fully-connected": fully_connected}
FAMILY_NAMES = {"ising": "Ising chain", "fully-connected": "Fully connected"}
CONFIDENCE = 0.95

_LEAST = {"seed": 0, "trajectories": 2, "qubits": 1, "ensemble_repeats": 1, "verification_nodes": 0}


@dataclass(frozen=True)
class Case:
    """One point of the grid, with its family's tolerance P_Λ."""

    family: str
    qubits: int
    beta: float
    tolerance: float

    @property
    def name(self) -> str:
        return f"{self.family}-n{self.qubits}-beta{self.beta}"

    def lindbladian(self) -> Lindbladian:
        return Lindbladian(FAMILIES[self.family](self.qubits), beta=self.beta)


@dataclass(frozen=True, kw_only=True)
class Design:
    """The defaults are the paper's, where it gives one.

    Attributes:
        tolerances: P_Λ for the Ising chain and for the fully connected model.
        trajectories: The chains in each case.
        energy_error: The energy error that defines the relaxation time O_c.
        ensemble_repeats: The ensembles at each size in `qubits`. One costs 13 chains, so large systems get few.
        first_node: t₀ of the naive method's grids, in Lindblad time.
        verification_nodes: l, the nodes that the naive method measures after the energy has settled.

    >>> len(Design().cases)
    18
    """

    seed: int = 0
    qubits: tuple[int, ...] = (3, 5, 7)
    betas: tuple[float, ...] = (0.5, 1.0, 1.5)
    tolerances: tuple[float, float] = (0.02, 0.013)
    trajectories: int = 100
    delta: float = 0.01
    energy_error: float = 1e-3
    ensemble_repeats: tuple[int, ...] = (3, 3, 1)
    first_node: float = 1.0
    verification_nodes: int = 2

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            given, least = getattr(self, name), _LEAST.get(name)
            for value in given if isinstance(given, tuple) and given else [given]:
                if least is None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
                    raise InvalidInputError(f"{name} is {given!r}; it takes finite, positive numbers", field=name)
                if least is not None and not (isinstance(value, Integral) and int(value) >= least):
                    raise InvalidInputError(f"{name} is {given!r}; it takes whole numbers from {least}", field=name)
        for name in ("qubits", "betas"):
            if list(given := getattr(self, name)) != sorted(set(given)):
                raise InvalidInputError(f"{name} is {given!r}; its values must rise", field=name)
        if len(self.tolerances) != len(FAMILIES):
            raise InvalidInputError("tolerances needs one value for each of the two families", field="tolerances")
        if len(self.ensemble_repeats) != len(self.qubits):
            raise InvalidInputError("ensemble_repeats needs one count for each of qubits", field="ensemble_repeats")

    @classmethod
    def quick(cls, *, seed: int = 0) -> Self:
        """Small systems and seven times the tolerances. It shows that all works, and is not the paper's study."""
        return cls(seed=seed, qubits=(3, 4), tolerances=(0.14, 0.091), trajectories=12, ensemble_repeats=(1, 1))

    @property
    def cases(self) -> list[Case]:
        return [
            Case(family, qubits, float(beta), tolerance)
            for family, tolerance in zip(FAMILIES, self.tolerances, strict=True)
            for qubits in self.qubits
            for beta in self.betas
        ]
