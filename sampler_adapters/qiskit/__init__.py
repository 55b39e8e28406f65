"""Qiskit's side of the samplers. Each module lists its public names in `__all__`.

Circuits go out through `protocol`, `operators`, `circuits`, `one_ancilla`, `weak_measurement`, `layout`, `compiled`
and `backends`. Results come back through `jobs`, `folder`, `saved`, `results` and `attachment`.

Importing this package needs no Qiskit, since saved results are read without it.
"""
