"""Hamiltonians, their couplings and the built-in models, as matrices and as Pauli strings."""
