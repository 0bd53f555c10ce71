"""The result of a reconstruction, its summary and its measures."""
