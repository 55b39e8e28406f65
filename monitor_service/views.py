"""A module path of release 0.2, which had no public names. What a run shows is in `monitor_service.report`."""
