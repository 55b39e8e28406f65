"""The built-in spin models, with qubit 0 as the lowest bit.

The paper's two transverse-field Ising models are divided by n. The models on lattices and graphs are extensive.
"""

import inspect
import math
from collections.abc import Iterable
from itertools import combinations, pairwise
from numbers import Real
from typing import Any

from monitor_service import InvalidInputError
from sampler_adapters.physics.numerics import check_count, check_qubits
from sampler_adapters.physics.operators.hamiltonian import Hamiltonian
from sampler_adapters.physics.operators.paulis import MOST_TERMS, local_couplings, pauli_sum
from sampler_adapters.physics.operators.system import MAX_QUBITS, SMALL_QUBITS, System

Bond = tuple[int, int]

LATTICES = ("chain", "ring", "square", "torus")


def ising(qubits: int, *, coupling: float = 1.0, field: float = 0.5) -> System:
    """The periodic chain H = -(J Σ Z_i Z_{i+1} + h Σ X_i) / n, the paper's Eq. (24).

    The sum always has n bonds: 2 qubits are bonded twice, and 1 qubit is bonded to itself, which adds the constant -J.

    Args:
        qubits: n, at most 11.
        coupling: J.
        field: h.

    Returns:
        The Hamiltonian with its couplings, X_i / √(2n) and Z_i / √(2n).

    >>> ising(2).labels
    ('X0', 'Z0', 'X1', 'Z1')
    """
    _check(qubits, coupling, field)
    return _transverse_field(qubits, _ring(qubits), coupling, field)


def fully_connected(qubits: int, *, coupling: float = 1.0, field: float = 0.5) -> System:
    """H = -(J Σ_{i<j} Z_i Z_j + h Σ X_i) / n, the paper's Eq. (25).

    Args:
        qubits: n, at most 11.
        coupling: J.
        field: h.

    Returns:
        The Hamiltonian, with the couplings of `ising`.
    """
    _check(qubits, coupling, field)
    return _transverse_field(qubits, _all_pairs(qubits), coupling, field)


def named_model(name: str = "ising", qubits: int = 3, **options: Any) -> Hamiltonian:
    """A built-in model at any size, as the commands spell it. The options are those of its function."""
    makers: dict[str, Any] = {
        "ising": ising,
        "fully-connected": fully_connected,
        "mixed-field": mixed_field_ising,
        "xxz": xxz,
    }
    if name not in makers:
        raise InvalidInputError(f"model is {name!r}; it must be one of {', '.join(makers)}", field="model")
    if unknown := [option for option in options if option not in inspect.signature(makers[name]).parameters]:
        raise InvalidInputError(f"--{unknown[0].replace('_', '-')} does not apply to {name}", field=unknown[0])
    if name in ("ising", "fully-connected"):
        return _papers_model(name, qubits, **options)
    return (xxz if name == "xxz" else mixed_field_ising)(qubits, **options)


def _papers_model(name: str, qubits: int, *, coupling: float = 1.0, field: float = 0.5) -> Hamiltonian:
    families = {"ising": (ising, _ring), "fully-connected": (fully_connected, _all_pairs)}
    dense, bonds = families[name]
    check_qubits(qubits)
    if name == "fully-connected" and (pairs := math.comb(qubits, 2)) > MOST_TERMS:
        raise InvalidInputError(f"{qubits:,} qubits have {pairs:,} bonds; the limit is {MOST_TERMS:,}", field="qubits")
    description = f"{name}, {qubits} qubits, J = {coupling:g}, h = {field:g}"
    if qubits <= SMALL_QUBITS:
        made = Hamiltonian.of_matrix(dense(qubits, coupling=coupling, field=field), description=description)
    else:
        terms = [("ZZ", bond, -coupling / qubits) for bond in bonds(qubits)]
        made = Hamiltonian([*terms, *(("X", (i,), -field / qubits) for i in range(qubits))], description=description)
    made.family = name
    return made


def _ring(qubits: int) -> Iterable[tuple[int, int]]:
    return ((i, (i + 1) % qubits) for i in range(qubits))


def _all_pairs(qubits: int) -> Iterable[tuple[int, int]]:
    return combinations(range(qubits), 2)


def _check(qubits: int, coupling: float, field: float) -> None:
    check_count("qubits", qubits)
    if qubits > MAX_QUBITS:
        raise InvalidInputError(f"qubits is {qubits}, too large for memory; the limit is {MAX_QUBITS}", field="qubits")
    for name, value in (("coupling", coupling), ("field", field)):
        if not isinstance(value, Real) or not abs(value) <= 1e100:
            raise InvalidInputError(f"{name} is {value!r}; it must be a finite number within ±1e100", field=name)


def _transverse_field(qubits: int, bonds: Iterable[tuple[int, int]], coupling: float, field: float) -> System:
    def string(letter: str, *sites: int) -> str:
        return "".join(letter if sites.count(i) % 2 else "I" for i in reversed(range(qubits)))

    terms = [(coupling, string("Z", *bond)) for bond in bonds] + [(field, string("X", i)) for i in range(qubits)]
    return System(-pauli_sum(terms) / qubits, *local_couplings(qubits))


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
    _check_parameters(values)
    on_bonds = {"XX": coupling, "YY": coupling, "ZZ": coupling * anisotropy}
    return _model("xxz", qubits, lattice, values, on_bonds, {"Z": longitudinal_field})


def lattice_bonds(lattice: str, qubits: int) -> list[Bond]:
    """A lattice's bonds, each once. A square is numbered row by row."""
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
    _check_parameters(values)
    bonds = lattice_bonds(lattice, qubits) if isinstance(lattice, str) else list(lattice)
    terms: list[tuple[str, tuple[int, ...], float]] = []
    terms += [(letters, bond, size) for letters, size in on_bonds.items() for bond in bonds]
    terms += [(letter, (site,), size) for letter, size in on_sites.items() for site in range(qubits)]
    # A graph's bonds are too many to list, so the Hamiltonian's digest stands for them.
    shape = f"{lattice} of {qubits} qubits" if isinstance(lattice, str) else Hamiltonian(terms, qubits).description
    listed = ", ".join(f"{name} = {value:g}" for name, value in values.items())
    made = Hamiltonian(terms, qubits, description=f"{family}, {shape}, {listed}")
    made.family = family
    return made


def _check_parameters(values: dict[str, float]) -> None:
    for name, value in values.items():
        if not isinstance(value, Real) or not abs(value) <= 1e30:
            raise InvalidInputError(f"{name} is {value!r}; it must be a finite number", field="hamiltonian")
