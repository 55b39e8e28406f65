"""What the readers of records, Hamiltonians and results share: bytes, kinds of file, arrays, sheets and numbers."""
