"""Samplers that feed the monitor. Each subpackage lists its public names in `__all__`."""

from sampler_adapters.driver import drive

__all__ = ["drive"]
