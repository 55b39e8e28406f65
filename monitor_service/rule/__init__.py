"""The stopping rules: pure statistics, with no I/O, no clock and no protobuf."""
