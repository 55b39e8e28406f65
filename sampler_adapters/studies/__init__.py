"""Calibration, the energy distribution, and the paper's experiments."""
