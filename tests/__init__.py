"""A regular package, since pytket-qiskit installs one of this name that would otherwise hide it."""
