"""The fault run: samplers and servers under kills, crashes and lost answers."""
