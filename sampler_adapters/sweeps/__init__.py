"""`sweep`: any sampler over a grid of parameters, with its rows, its folder and its figure."""
