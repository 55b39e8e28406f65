"""A round averaged over its draws, and what that says of the record."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import softmax

from monitor_service import InvalidInputError
from sampler_adapters.bits.flips import flip_omega
from sampler_adapters.one_ancilla.evolution import Amplitudes, Evolution, OneAncilla
from sampler_adapters.physics import System
from sampler_adapters.physics.cores import single_thread
from sampler_adapters.physics.evolution.dynamics import Floor, StepChannel
from sampler_adapters.physics.numerics import Values

# The prior's density is down by 2e-11 this many widths from its center.
_TAIL = 7
_MOST_NODES = 20_001


@single_thread
def averaged_channel(evolution: Evolution) -> Amplitudes:
    """The paper's Φ_α: a round, averaged over its draws.

    Args:
        evolution: A round of the protocol on a system.

    Returns:
        A matrix that acts on `ρ.ravel()`, in the computational basis.
    """
    if not evolution.tabulated:
        raise InvalidInputError("the averaged channel needs a smaller system (at most 4 qubits), or fewer slices")
    size = evolution.system.dimension
    pairs = np.zeros((size * size, size * size), complex)
    for _, weights, _, kraus in _branches(evolution):
        rows = kraus.reshape(-1, size * size)
        pairs += (rows.T * weights.repeat(2)) @ rows.conj()
    return pairs.reshape(size, size, size, size).transpose(0, 2, 1, 3).reshape(size * size, -1)


def one_ancilla_floor(evolution: Evolution) -> Floor | None:
    """How far the averaged channel's stationary state is from equilibrium.

    Args:
        evolution: A round of the protocol on a system.

    Returns:
        The floor, or None if the system is too large.
    """
    channel = round_channel(evolution)
    if channel is None:
        return None
    floor = channel.floor()
    # Below this, what is left of the record is rounding error.
    if floor.acceptance_rate < 1e-25:
        raise InvalidInputError("the ancilla never flips with these settings; check rate_width and the couplings")
    return floor


@single_thread
def round_channel(evolution: Evolution) -> StepChannel | None:
    """A round with its record, or None if the system is too large."""
    if not evolution.tabulated:
        return None
    protocol, hamiltonian = evolution.protocol, evolution.system.hamiltonian
    omega: dict[int, Values] = {}
    by_first_bit: dict[int, Any] = {}
    for frequency, weight, before, kraus in _branches(evolution):
        flip = kraus[:, 1 - before]
        omega[before] = flip_omega(frequency, before)
        by_first_bit[before] = by_first_bit.get(before, 0) + weight[:, None, None] * (flip.conj().mT @ flip)
    effects = np.concatenate([by_first_bit[0], by_first_bit[1]])
    return StepChannel(
        change=averaged_channel(evolution) - np.eye(hamiltonian.size),
        hamiltonian=hamiltonian,
        beta=protocol.beta,
        offsets=np.concatenate([omega[0], omega[1]]) - protocol.center,
        record=lambda state: np.einsum("wij,ji->w", effects, state).real,
    )


def run_settings(evolution: Evolution) -> dict[str, Any]:
    """The fields of `RunConfig` that the sampler fixes.

    Args:
        evolution: A round of the protocol on a system.

    Returns:
        Keywords for `RunConfig`.
    """
    protocol = evolution.protocol
    return {
        "beta": protocol.beta,
        "envelope_width": protocol.envelope_width,
        "labels": evolution.system.labels,
        "rate": "gaussian",
        "rate_width": protocol.rate_width,
        "no_exchange_variance": _no_exchange_variance(evolution),
    }


@single_thread
def _no_exchange_variance(evolution: Evolution) -> float:
    """The mean of (ω - C)² if the couplings commuted with H.

    The surrogate's formula misses the native rate and the way that a strong pulse reshapes the line, by more than the
    guard allows. Frozen, the ancilla is a driven two-level system, with an eigenvalue of the coupling as its amplitude.
    Which one depends on the state, so this takes the widest record of a few; a Pauli coupling has only one.
    """
    protocol, couplings = evolution.protocol, evolution.system.couplings
    sizes = math.sqrt(len(couplings)) * np.linalg.svd(couplings, compute_uv=False)
    if not sizes.any():
        raise InvalidInputError("every coupling is zero, so the ancilla never flips", field="couplings")
    sizes = sizes[sizes > 1e-6 * sizes.max()]
    frequency, prior = _quadrature(protocol)
    # A flip is as likely from either bit, so one evolution serves both.
    zeros, excited = np.zeros(len(frequency), np.int64), protocol.excitation(frequency)
    squares = excited * (frequency - protocol.center) ** 2 + (1 - excited) * (frequency + protocol.center) ** 2
    variances = []
    for size in np.linspace(sizes.min(), sizes.max(), 1 if np.ptp(sizes) < 1e-6 * sizes.max() else 8):
        frozen = Evolution(System([[0]], [[[size]]], ["A"]), protocol, slices=evolution.slices)
        flips = np.abs(frozen.advance(np.ones((len(zeros), 1), complex), frequency, zeros, zeros)[:, 1, 0]) ** 2
        variances.append(float(np.average(squares, weights=prior * flips)))
    return max(variances)


def _branches(evolution: Evolution) -> Iterator[tuple[Values, Values, int, Amplitudes]]:
    """For each label and first bit: Ω at the nodes, their probabilities, the bit, and Kraus operators by last bit."""
    frequency, prior = _quadrature(evolution.protocol)
    excited = evolution.protocol.excitation(frequency)
    size, labels, ones = evolution.system.dimension, len(evolution.system.labels), np.ones(len(prior), np.int64)
    for label in range(labels):
        for before, thermal in enumerate((1 - excited, excited)):
            maps = evolution.maps(frequency, label * ones, before * ones)
            yield frequency, prior * thermal / labels, before, maps.reshape(-1, size, 2, size).transpose(0, 2, 3, 1)


def _quadrature(protocol: OneAncilla) -> tuple[Values, Values]:
    """Even nodes in Ω with the prior's weights.

    An even grid is exact up to aliasing. A round holds no time lag beyond its duration; the prior and the thermal
    factor add lags whose weight is below 1e-9 past the other two terms.
    """
    longest_lag = protocol.duration + _TAIL / protocol.rate_width + _TAIL * protocol.beta
    nodes = 1 + math.ceil(_TAIL * protocol.rate_width * longest_lag / math.pi)
    if nodes > _MOST_NODES:
        raise InvalidInputError("rate_width is too large for this beta and envelope_width", field="rate_width")
    standard = np.linspace(-_TAIL, _TAIL, nodes)
    return protocol.prior_center + protocol.rate_width * standard, softmax(-(standard**2) / 2)
