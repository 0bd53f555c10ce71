"""Names for the kinds of array that pass between modules."""

from typing import Any

from numpy.typing import NDArray

type Array = NDArray[Any]
"""Any NumPy array. Docstrings give the shape, and say where it is complex or holds indices."""
