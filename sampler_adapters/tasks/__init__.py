"""Many independent tasks: the workers that run them, the folder that keeps them, and their progress bar."""
