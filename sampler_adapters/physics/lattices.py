"""Spin models on lattices and graphs, at any size. Their energies are extensive."""

import math
from collections.abc import Iterable
from itertools import pairwise
from numbers import Real

from monitor_service import InvalidInputError
from sampler_adapters.physics.checks import check_qubits
from sampler_adapters.physics.hamiltonian import Hamiltonian

Bond = tuple[int, int]

LATTICES = ("chain", "ring", "square", "torus")


def mixed_field_ising(
    qubits: int,
    lattice: str | Iterable[Bond] = "ring",
    *,
    coupling: float = 1.0,
    field: float = 1.0,
    longitudinal_field: float = 0.5,
) -> Hamiltonian:
    """H = J Σ Z_i Z_j + h Σ X_i + g Σ Z_i, with the first sum over the bonds.

    Args:
        qubits: The number of spins.
        lattice: chain, ring, square, torus (a periodic square), or the bonds as pairs of qubits.
        coupling: J. A negative one is ferromagnetic.
        field: h.
        longitudinal_field: g.

    Returns:
        The Hamiltonian, as Pauli strings.

    >>> len(mixed_field_ising(100, "square").terms)
    380
    """
    values = {"J": coupling, "h": field, "g": longitudinal_field}
    return _model("mixed-field", qubits, lattice, values, {"ZZ": coupling}, {"X": field, "Z": longitudinal_field})


def xxz(
    qubits: int,
    lattice: str | Iterable[Bond] = "ring",
    *,
    coupling: float = 1.0,
    anisotropy: float = 0.5,
    longitudinal_field: float = 0.0,
) -> Hamiltonian:
    """H = J Σ (X_i X_j + Y_i Y_j + Δ Z_i Z_j) + g Σ Z_i, with the first sum over the bonds.

    Args:
        qubits: The number of spins.
        lattice: As for `mixed_field_ising`.
        coupling: J.
        anisotropy: Δ.
        longitudinal_field: g.

    Returns:
        The Hamiltonian, as Pauli strings.
    """
    values = {"J": coupling, "Δ": anisotropy, "g": longitudinal_field}
    _check(values)
    on_bonds = {"XX": coupling, "YY": coupling, "ZZ": coupling * anisotropy}
    return _model("xxz", qubits, lattice, values, on_bonds, {"Z": longitudinal_field})


def lattice_bonds(lattice: str, qubits: int) -> list[Bond]:
    """Each bond once. A square is numbered row by row."""
    if lattice not in LATTICES:
        raise InvalidInputError(f"lattice is {lattice!r}; give {', '.join(LATTICES)}, or a device", field="lattice")
    is_periodic = lattice in ("ring", "torus")
    if lattice in ("chain", "ring"):
        return _line(list(range(qubits)), is_periodic)
    if (side := math.isqrt(qubits)) ** 2 != qubits:
        raise InvalidInputError(
            f"a {lattice} needs a square number of qubits, such as {side**2} or {(side + 1) ** 2}", field="qubits"
        )
    rows = [list(range(first, first + side)) for first in range(0, qubits, side)]
    columns = [list(range(first, qubits, side)) for first in range(side)]
    return [bond for line in rows + columns for bond in _line(line, is_periodic)]


def _line(sites: list[int], is_periodic: bool) -> list[Bond]:
    ends = [(sites[-1], sites[0])] if is_periodic and len(sites) > 2 else []
    return [*pairwise(sites), *ends]


def _model(
    family: str,
    qubits: int,
    lattice: str | Iterable[Bond],
    values: dict[str, float],
    on_bonds: dict[str, float],
    on_sites: dict[str, float],
) -> Hamiltonian:
    check_qubits(qubits)
    _check(values)
    bonds = lattice_bonds(lattice, qubits) if isinstance(lattice, str) else list(lattice)
    terms: list[tuple[str, tuple[int, ...], float]] = []
    terms += [(letters, bond, size) for letters, size in on_bonds.items() for bond in bonds]
    terms += [(letter, (site,), size) for letter, size in on_sites.items() for site in range(qubits)]
    # A graph's bonds are not in its words, so they are left to the digest that a Hamiltonian gives itself.
    shape = f"{lattice} of {qubits} qubits" if isinstance(lattice, str) else Hamiltonian(terms, qubits).description
    listed = ", ".join(f"{name} = {value:g}" for name, value in values.items())
    made = Hamiltonian(terms, qubits, description=f"{family}, {shape}, {listed}")
    made.family = family
    return made


def _check(values: dict[str, float]) -> None:
    for name, value in values.items():
        if not isinstance(value, Real) or not abs(value) <= 1e30:
            raise InvalidInputError(f"{name} is {value!r}; it must be a finite number", field="hamiltonian")
