"""The files of a result and of a series."""
