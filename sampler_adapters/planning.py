"""From a sampler and a user's settings to a run's configuration and its starts."""

from typing import Any, NamedTuple

from monitor_service import InvalidInputError, RunConfig, merge_settings
from monitor_service.model.goals import goal_named
from sampler_adapters.driver import ShotSource
from sampler_adapters.physics.starts import Start, listed_starts
from sampler_adapters.sampler import Sampler


class Plan(NamedTuple):
    """A run's configuration, with the `starts` that it declares, or else with its one `start`."""

    config: RunConfig
    start: Start | None
    starts: tuple[Start, ...]

    def shots(self, sampler: Sampler) -> ShotSource | dict[str, ShotSource]:
        """The source of shots, or one for each start, as `follow_advice` takes them."""
        return {start.name: sampler.measured_shots(start) for start in self.starts} or sampler.shots(self.start)


def plan(sampler: Sampler, config: RunConfig | None = None, start: Any = None, **settings: Any) -> Plan:
    """The configuration and the starts of a run, from the arguments of `run_sampler`."""
    saved = {} if config is None else config.model_dump(exclude_unset=True, exclude_none=True)
    fields = merge_settings(saved, {name: value for name, value in settings.items() if value is not None})
    goal = fields.setdefault("goal", sampler.default_goal)
    given = fields.pop("starts", None)
    if start is not None and "starts" in settings and given is not None:
        raise InvalidInputError("give either --start or --starts", field="starts")
    if not goal_named(goal).tests_balance and fields.get("kind") != "chain" and given is None:
        given = ["hot", "cold"] if start is None else [start]
    if given is None or (isinstance(given, str | tuple | list) and not len(given)):
        return Plan(sampler.config(**fields), None if start is None else sampler.start(start), ())
    starts = tuple(sampler.start(state, name) for state, name in listed_starts(given))
    fields["starts"] = [(each.name, each.energy) for each in starts]
    fields.setdefault("base_depth", sampler.first_depth)
    return Plan(sampler.config(**fields), None, starts)
