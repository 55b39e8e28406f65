"""What the tests and the benchmarks share: real servers and databases, faults, and systems with known answers."""
