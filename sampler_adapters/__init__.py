"""Samplers that feed the monitor."""
