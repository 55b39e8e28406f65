"""The Lindbladian of the Gibbs sampler, and the exact evolution of a small system under it or under a channel."""
