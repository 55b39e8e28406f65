"""What a sampler holds."""
