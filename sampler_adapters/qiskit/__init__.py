"""Circuits, their results, and attaching to jobs. Each module lists its public names in `__all__`.

Importing this package needs no Qiskit, since saved results are read without it.
"""
