"""Records that fool the literal rule. Each guard is a pure function of the record up to a checkpoint."""
