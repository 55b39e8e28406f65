"""Tells a quantum Gibbs sampler when to stop."""

from monitor_service.errors import InvalidInputError
from monitor_service.rule.events import EventBatch

__all__ = ["EventBatch", "InvalidInputError"]
