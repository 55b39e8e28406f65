"""What a Hamiltonian and its couplings conserve, exactly or nearly, and how to name it and break it."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from sampler_adapters.physics.cores import single_thread
from sampler_adapters.physics.numerics import Operators
from sampler_adapters.physics.operators.commutant import (
    Commutant,
    commute,
    commuting_strings,
    commuting_sums,
    sum_commutes,
)
from sampler_adapters.physics.operators.hamiltonian import Hamiltonian
from sampler_adapters.physics.operators.paulis import Term, terms_of_matrix
from sampler_adapters.physics.sectors import Spread, sector_start, spread_of
from sampler_adapters.physics.starts import Start

_log = logging.getLogger(__name__)

_MOST_WATCHED = 4
# Of each kind. A frozen system of n qubits conserves 2^n strings.
_MOST_FOUND = 16
# A dense matrix can have 4^n terms. Beyond this many, it is analysed as a matrix only.
_MOST_DENSE_TERMS = 20_000
# A circuit measures a projector term by term, in shots that the energy needs too.
_MOST_CIRCUIT_TERMS = 64
# A term is weak below this share of the squared coefficient of the strongest that it is compared with.
_WEAK = 0.1
# A heavy term is this many times any term of one or two qubits that it meets. The squares of the terms that
# anticommute with it add up to at most the second number times its own square.
_HEAVY, _MOST_CLASH = 1.5, 0.25
_MOST_LISTED = 6


class Symmetry(NamedTuple):
    """A quantity that a sampler conserves, or else changes only slowly.

    Attributes:
        description: A noun phrase, such as "the product of all X".
        remedy: What would break it, such as "add a coupling through Z".
    """

    name: str
    operator: Hamiltonian
    description: str
    is_conserved: bool
    remedy: str


def add_coupling(breakers: Sequence[Term], qubits: int) -> str:
    """The remedy for a quantity that each of these one-qubit Paulis would break."""
    letter, (site,), _ = breakers[0]
    is_any_site = sum(each.letters == letter for each in breakers) == qubits
    return f"add a coupling through {letter}" + f" on spin {site}" * (not is_any_site)


class Generators:
    """The operators of which a sampler's step is made. Whatever commutes with them all is conserved.

    Args:
        couplings: Pauli strings. By default, the couplings are those of the Hamiltonian's `system`.
        drift: The product formula that stands for exp(-iHt), if the sampler uses one.
        remedy: Puts into words the one-qubit Paulis that would break a quantity, as `add_coupling` does.
        is_circuit: Whether a quantity must have few Pauli terms to be measured.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        couplings: Sequence[Term] | None = None,
        *,
        drift: Sequence[Term] = (),
        remedy: Callable[[Sequence[Term], int], str] = add_coupling,
        is_circuit: bool = False,
    ) -> None:
        self._hamiltonian, self._qubits = hamiltonian, hamiltonian.qubits or 0
        if couplings is None and hamiltonian.has_local_couplings:
            couplings = [Term(letter, (site,), 1.0) for site in range(self._qubits) for letter in "XZ"]
        self._strings, self._drift, self._remedy, self._is_circuit = couplings, drift, remedy, is_circuit

    @single_thread
    def probes(self, starts: Sequence[Start]) -> tuple[list[Symmetry], list[Start]]:
        """The quantities that tell most about these starts, and a start that shows what they would not."""
        try:
            found = self._ranked(starts or [Start("haar")])
            watched = [symmetry for symmetry, _ in found[:_MOST_WATCHED]]
            if len(starts) > 1:
                hidden = [spread for _, spread in found[:_MOST_WATCHED] if spread.is_hidden]
                kept = [spread for symmetry, spread in found if spread.is_one_sector and symmetry.is_conserved]
                return watched, sector_start(self._hamiltonian, starts, hidden, kept)
        except (ValueError, ArithmeticError, MemoryError) as error:
            _log.info("The search for conserved quantities failed, so the run goes on without it: %s", error)
            return [], []
        if watched and watched[0].is_conserved:
            _log.warning(
                "warning: %s is conserved, so this run sees only the sectors that it starts in; to see all, %s",
                watched[0].description,
                watched[0].remedy,
            )
        return watched, []

    def symmetries(self) -> list[Symmetry]:
        """What commutes with H and the couplings, the plainest first. Up to 9 qubits, no symmetry escapes."""
        if self._couplings_reach_everything:
            return []
        found = list(self._pauli_symmetries()) if self._has_terms else []
        if self._hamiltonian.is_small and self._commutant.size > 1:
            found += self._dense_symmetries(found)
        return found

    def _ranked(self, starts: Sequence[Start]) -> list[tuple[Symmetry, Spread]]:
        found = [(each, spread_of(each.operator, starts)) for each in self.symmetries()]
        # Projectors are many. Those that no start meets tell nothing, and of the rest one is enough.
        sectors = [pair for pair in found if pair[0].name == "sector" and max(pair[1].means) > 1e-6]
        found = [pair for pair in found if pair[0].name != "sector"]
        found += sorted(sectors, key=lambda pair: (pair[1].is_one_sector, -round(pair[1].gap, 6)))[:1]
        if self._has_terms and len(starts) > 1:
            known = [each.operator.terms for each, _ in found if each.name != "sector"]
            for string in dict.fromkeys([*self._heavy_terms(starts), *self._weakly_broken_strings()]):
                if [string] not in known:
                    slow = self._of_terms([string], is_conserved=False)
                    found.append((slow, spread_of(slow.operator, starts)))
        found.sort(key=lambda pair: (not pair[0].is_conserved, pair[1].is_one_sector))
        if slow_hidden := [pair for pair in found if not pair[0].is_conserved and pair[1].is_hidden]:
            # A slow quantity that the starts already show must not crowd out one that they hide.
            found.sort(key=lambda pair: not (pair[0].is_conserved or any(pair is each for each in slow_hidden)))
        names = [each.name for each, _ in found]
        return [
            (each._replace(name=f"{each.name}_{repeats + 1}") if repeats else each, spread)
            for at, (each, spread) in enumerate(found)
            for repeats in [names[:at].count(each.name)]
        ]

    @property
    def _couplings_reach_everything(self) -> bool:
        """Whether every qubit is coupled through two Paulis, which settles the matter whatever H is."""
        letters = defaultdict[tuple[int, ...], set[str]](set)
        for term in self._strings or ():
            letters[term.qubits].add(term.letters)
        return bool(self._qubits) and all(len(letters[site,]) > 1 for site in range(self._qubits))

    @cached_property
    def _has_terms(self) -> bool:
        """Whether H and the couplings are sums of few enough Pauli strings to be analysed as such."""
        if not self._qubits or not self._hamiltonian.is_small:
            return bool(self._qubits)
        matrices = [self._hamiltonian.matrix] if self._strings is not None else self._matrices
        return all(np.count_nonzero(matrix) <= _MOST_DENSE_TERMS for matrix in matrices)

    @cached_property
    def _coupling_terms(self) -> list[list[Term]]:
        """The terms of each coupling's Hermitian and anti-Hermitian part."""
        if self._strings is not None:
            return [[string] for string in self._strings]
        parts = (part for each in self._matrices[1:] for part in (each + each.conj().T, 1j * (each - each.conj().T)))
        return [terms_of_matrix(part / 2) for part in parts if np.abs(part).max() > 1e-10]

    @cached_property
    def _matrices(self) -> list[Operators]:
        """H, and then the couplings."""
        if self._strings is None:
            return [self._hamiltonian.matrix, *self._hamiltonian.system.couplings]
        return [self._hamiltonian.matrix, *(self._matrix(string) for string in self._strings)]

    @cached_property
    def _commutant(self) -> Commutant:
        return Commutant(self._matrices, len(self._hamiltonian.matrix))

    def _matrix(self, term: Term) -> Operators:
        return Hamiltonian([term], self._qubits).matrix

    def _pauli_symmetries(self) -> Iterator[Symmetry]:
        operators = [self._hamiltonian.terms, *self._coupling_terms]
        sums = [total for total in islice(commuting_sums(operators, self._qubits), _MOST_FOUND) if len(total) > 1]
        for total in sums:
            yield self._of_terms(total, is_conserved=self._drift_keeps_sum(total))
        # A plain sum of Z fixes the product of those Z.
        implied = [
            Term("".join(term.letters for term in total), tuple(term.qubits[0] for term in total), 1.0)
            for total in sums
            if all(abs(term.coefficient) == 1 for term in total) and self._drift_keeps_sum(total)
        ]
        strings = commuting_strings((term for terms in operators for term in terms), self._qubits)
        for string in islice(strings, _MOST_FOUND):
            if string not in implied:
                yield self._of_terms([string], is_conserved=True)

    def _dense_symmetries(self, known: list[Symmetry]) -> list[Symmetry]:
        """The swaps of two spins, and then the projectors on sectors, that are no functions of what is known."""
        found: list[Symmetry] = []

        def test_of_novelty() -> Callable[[Operators], bool]:
            matrices = [each.operator.matrix for each in (*known, *found)]
            element = Commutant(matrices, len(self._hamiltonian.matrix)).random_element()
            return lambda matrix: not commute(matrix, element) and all(commute(matrix, it) for it in self._matrices)

        is_new = test_of_novelty()
        for first, second in combinations(range(self._qubits), 2):
            terms = [(letter * 2, (first, second), 0.5) for letter in "IXYZ"]
            if len(found) < _MOST_WATCHED and is_new((swap := Hamiltonian(terms, self._qubits)).matrix):
                found.append(self._of_matrix(f"swap_{first}_{second}", swap, f"the swap of spins {first} and {second}"))
        is_new = test_of_novelty() if found else is_new
        matrix = self._hamiltonian.matrix
        by_energy = sorted(
            self._commutant.sectors(),
            key=lambda basis: (round(np.linalg.eigvalsh(basis.conj().T @ matrix @ basis)[0], 9), -basis.shape[1]),
        )
        projectors = ((basis.shape[1], basis @ basis.conj().T) for basis in by_energy)
        for states, projector in islice((each for each in projectors if is_new(each[1])), _MOST_FOUND):
            operator = Hamiltonian.of_matrix(np.real_if_close(((projector + projector.conj().T) / 2).round(11)))
            if not self._is_circuit or len(operator.terms) <= _MOST_CIRCUIT_TERMS:
                words = f"the weight in a sector of {states} of the {len(matrix)} states"
                found.append(self._of_matrix("sector", operator, words))
        return found

    def _drift_keeps_sum(self, total: list[Term]) -> bool:
        if self._hamiltonian.is_small:
            return self._drift_keeps(Hamiltonian(total, self._qubits).matrix)
        # Rotations in a row that commute are one exponential, and it is enough to commute with each of those.
        layers: list[list[Term]] = [[]]
        on_qubit = defaultdict[int, list[Term]](list)
        for term in self._drift:
            if not all(term.commutes_with(other) for qubit in term.qubits for other in on_qubit[qubit]):
                layers.append([])
                on_qubit.clear()
            layers[-1].append(term)
            for qubit in term.qubits:
                on_qubit[qubit].append(term)
        return sum_commutes(total, (Hamiltonian(layer).terms for layer in layers))

    def _drift_keeps(self, matrix: Operators) -> bool:
        return not self._drift or commute(matrix, self._drift_unitary)

    @cached_property
    def _drift_unitary(self) -> Operators:
        unitary = np.eye(2**self._qubits, dtype=complex)
        for term in self._drift:
            string = self._matrix(term._replace(coefficient=1.0))
            rows, columns = string.nonzero()
            turned = string[rows, columns][:, None] * unitary[columns]
            unitary = np.cos(term.coefficient) * unitary - 1j * np.sin(term.coefficient) * turned
        return unitary

    def _weakly_broken_strings(self) -> Iterator[Term]:
        """Strings that only weak terms break: weak among all the couplings, or in H beside their neighbours."""
        weights = defaultdict[Term, float](float)
        for letters, qubits, size in (term for terms in self._coupling_terms for term in terms if term.qubits):
            weights[Term(letters, qubits, 1.0)] += size**2
        least = _WEAK * max(weights.values(), default=0.0)
        strong = [string for string, weight in weights.items() if weight >= least]
        terms = [term for term in self._hamiltonian.terms if term.qubits]
        largest = {qubit: max(term.coefficient**2 for term in own) for qubit, own in self._terms_on_qubit.items()}
        strong += [term for term in terms if term.coefficient**2 >= _WEAK * min(largest[at] for at in term.qubits)]
        if len(strong) < len(weights) + len(terms):
            found = islice(commuting_strings(strong, self._qubits), _MOST_FOUND)
            yield from (string for string in found if not all(map(string.commutes_with, [*weights, *terms])))

    def _heavy_terms(self, starts: Sequence[Start]) -> Iterator[Term]:
        """Heavy terms that commute with most of H, and that no start tells from another. A large gap guards each."""
        on_qubit, found = self._terms_on_qubit, 0
        # Each qubit's two largest terms of one or two qubits, since a term is not compared with itself.
        narrow = {qubit: [term for term in own if len(term.qubits) < 3][:2] for qubit, own in on_qubit.items()}
        for term in sorted(self._hamiltonian.terms, key=lambda term: -abs(term.coefficient))[:_MOST_DENSE_TERMS]:
            rivals = [abs(other.coefficient) for qubit in term.qubits for other in narrow[qubit] if other != term]
            if len(term.qubits) < 2 or abs(term.coefficient) < _HEAVY * max(rivals, default=0.0):
                continue
            if (found := found + 1) > _MOST_FOUND:
                return
            others = {other for qubit in term.qubits for other in on_qubit[qubit]}
            clash = sum(other.coefficient**2 for other in others if not term.commutes_with(other))
            string = term._replace(coefficient=1.0)
            is_heavy = clash <= _MOST_CLASH * term.coefficient**2
            if is_heavy and spread_of(Hamiltonian([string], self._qubits), starts).is_hidden:
                yield string

    @cached_property
    def _terms_on_qubit(self) -> dict[int, list[Term]]:
        """The terms of H on each qubit, the largest first."""
        on_qubit = defaultdict[int, list[Term]](list)
        for term in sorted(self._hamiltonian.terms, key=lambda term: -abs(term.coefficient)):
            for qubit in term.qubits:
                on_qubit[qubit].append(term)
        return on_qubit

    def _of_terms(self, terms: list[Term], *, is_conserved: bool) -> Symmetry:
        """A string, or a sum of one-qubit Paulis."""
        acting = defaultdict[int, set[str]](set)
        for letters, qubits, _ in terms:
            for letter, qubit in zip(letters, qubits, strict=True):
                acting[qubit].add(letter)
        breakers = [Term(letter, (site,), 1.0) for letter in "ZXY" for site in acting if acting[site] != {letter}]
        name, description = _words(terms, self._qubits)
        remedy = self._remedy(breakers, self._qubits)
        return Symmetry(name, Hamiltonian(terms, self._qubits), description, is_conserved, remedy)

    def _of_matrix(self, name: str, operator: Hamiltonian, description: str) -> Symmetry:
        matrix = operator.matrix
        if self._qubits:
            breakers = [each for each, pauli in self._one_qubit_paulis.items() if not commute(matrix, pauli)]
            remedy = self._remedy(breakers, self._qubits)
        elif np.ptp(diagonal := matrix.diagonal().real.round(6)):
            remedy = "add a coupling between levels {} and {}".format(*sorted([diagonal.argmin(), diagonal.argmax()]))
        else:
            # A projector with an even diagonal has entries off it in every row.
            remedy = "add a coupling through the projector on level 0"
        return Symmetry(name, operator, description, self._drift_keeps(matrix), remedy)

    @cached_property
    def _one_qubit_paulis(self) -> dict[Term, Operators]:
        paulis = (Term(letter, (site,), 1.0) for letter in "ZXY" for site in range(self._qubits))
        return {pauli: self._matrix(pauli) for pauli in paulis}


def _words(terms: list[Term], qubits: int) -> tuple[str, str]:
    """The name and the description of a string, or of a sum of one-qubit Paulis."""
    factors = [(letter, site) for term in terms for letter, site in zip(term.letters, term.qubits, strict=True)]
    letters, sites = "".join(sorted({letter for letter, _ in factors})), sorted({site for _, site in factors})
    listed = [f"{letter}{site}" for letter, site in factors]
    is_everywhere = len(sites) == qubits
    if len(factors) == 1:
        return listed[0], f"{letters} on spin {sites[0]}"
    if len(terms) == 1:
        if is_everywhere and len(letters) == 1:
            return f"product_{letters}", f"the product of all {letters}"
        name = "".join(listed) if len(listed) <= _MOST_LISTED else f"product_{letters}"
        return name, f"the product {_shortened(listed, ' ')}"
    if is_everywhere and len(letters) == 1 and all(term.coefficient == 1 for term in terms):
        return f"sum_{letters}", f"the sum of {letters}"
    signed = [
        f"{'-' if size < 0 else '+'} " + f"{abs(size):.3g} " * (abs(size) != 1) + factor
        for (_, _, size), factor in zip(terms, listed, strict=True)
    ]
    return f"sum_{letters}", f"the sum {_shortened(signed, ' ').removeprefix('+ ')}"


def _shortened(parts: list[str], separator: str) -> str:
    return separator.join(parts if len(parts) <= _MOST_LISTED else [*parts[: _MOST_LISTED - 2], "...", parts[-1]])
