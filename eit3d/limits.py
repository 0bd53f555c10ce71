"""The largest problems that eit3d accepts. Past these it refuses, before it allocates anything."""

from eit3d.errors import InputError

MAX_DEGREE = 64
MAX_GRID = 65
MAX_TRUNCATION = 60.0
MAX_KAPPA = 150.0
"""|Im ζ|. The equation holds numbers up to e^{4κ}, which must fit in a float."""

MIN_MESH_SIZE = 0.025
"""In radii of the domain."""
MAX_UNKNOWNS = 5_000_000
MAX_INCLUSIONS = 200
MAX_CONTRAST = 1e6
MAX_ELECTRODES = 256
MAX_TRIANGLES = 500_000
VESSEL_SIZES = 2e-3, 20.0
"""The least and the largest extent of a vessel that is given as a mesh, in metres."""
MAX_READINGS = 70_000
"""Of one frame. It admits any pair protocol on the largest number of electrodes."""
OVERLOAD = 1e30
"""A reading above this is a meter's sign of overload, such as SCPI's 9.9E37."""
MAX_CASES = 100_000
MAX_COLUMNS = 100_000
"""Of a table."""

MAX_TEXT_BYTES = 16 * 2**20
"""Phantom, tank and study files, and electrode tables."""
MAX_DATA_BYTES = 2 * 2**30
"""Meshes and `dnmap` files, as text."""
MAX_ARRAY_BYTES = 2**30
"""The arrays of one `.npz` or `.mat` file once unpacked, and a CSV file of voltages."""


def check_unknowns(count: float) -> None:
    """Refuse a finite-element problem that is too large."""
    if count > MAX_UNKNOWNS:
        fix = "raise --mesh-size or lower --order"
        raise InputError(f"about {count:,.0f} unknowns are more than the limit of {MAX_UNKNOWNS:,}; {fix}")
