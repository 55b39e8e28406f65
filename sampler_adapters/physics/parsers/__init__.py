"""Reads operators and states from files and from the objects of other libraries."""
