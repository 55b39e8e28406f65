"""Samplers that feed the monitor. Each subpackage lists its public names in `__all__`."""

from sampler_adapters.driver import drive, follow_advice

__all__ = ["drive", "follow_advice"]
