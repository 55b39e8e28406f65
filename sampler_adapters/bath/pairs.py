"""The same drawn schedules for every start of a job."""

from collections.abc import Sequence

import numpy as np

from sampler_adapters.bath.schedules import AFTER
from sampler_adapters.bits import Manifest, PackedRounds, Schedule
from sampler_adapters.bits.frame import CircuitFrame, Draw
from sampler_adapters.bits.manifest import MAX_FIRST_PAIR
from sampler_adapters.physics.numerics import Values


def shared_draws(
    draw: Draw, members: Sequence[tuple[CircuitFrame, int]], pairs: int, rng: np.random.Generator
) -> list[tuple[Values, Manifest]]:
    """Parameter values and a manifest for each (frame, depth). A lesser depth runs the last rounds of the greatest.

    Args:
        draw: Draws rounds that have as many parameters each, and whose ancillas are all read into one register.
    """
    schedules = pairs * members[0][0].bases
    values, manifest = draw(max(depth for _, depth in members), schedules, rng)
    assert values is not None
    by_round = values.reshape(schedules, manifest.steps, -1)
    shared = {"version": 3, "first_pair": int(rng.integers(1, MAX_FIRST_PAIR))}

    def last_rounds(steps: int, count: int, _: np.random.Generator) -> tuple[Values, Manifest]:
        return by_round[:, -steps:].reshape(count, -1), _last_rounds(manifest, steps)

    drawn = [frame.draw(last_rounds, depth, schedules, rng) for frame, depth in members]
    return [(own_values, own.model_copy(update=shared)) for own_values, own in drawn]


def _last_rounds(manifest: Manifest, steps: int) -> Manifest:
    fields = {"steps": steps, "registers": {AFTER: manifest.registers[AFTER] // manifest.steps * steps}}
    if (rounds := manifest.rounds) is not None:
        frequency, label, before = (each[:, -steps:] for each in rounds.arrays(manifest.steps))
        return manifest.model_copy(
            update=fields | {"rounds": PackedRounds.of(frequency, label, before, rounds.misread)}
        )
    schedules = [Schedule(**{name: column and column[-steps:] for name, column in each}) for each in manifest.schedules]
    return manifest.model_copy(update=fields | {"schedules": tuple(schedules)})
