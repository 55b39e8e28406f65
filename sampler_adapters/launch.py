"""Starts `gibbs-sample`."""

from monitor_service.launch import launch


def main() -> None:
    launch("sampler_adapters.cli.app")
