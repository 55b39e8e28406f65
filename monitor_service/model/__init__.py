"""The data that every layer passes on: a run's configuration, its batches and its verdict. It has no statistics."""
