"""The protocols, each as a `Sampler`."""
