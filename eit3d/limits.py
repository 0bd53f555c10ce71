"""The largest problems that eit3d accepts. Past these it refuses, before it allocates anything."""

from eit3d.errors import InputError

MAX_DEGREE = 64
"""The highest degree N of the spherical harmonics in boundary data."""
MAX_GRID = 65
"""The largest number K of frequencies ξ along each axis."""
MAX_TRUNCATION = 60.0
"""The largest truncation radius M."""
MAX_KAPPA = 150.0
"""The largest κ = |Im ζ|. The boundary integral equation holds numbers up to e^{4κ}, which must fit in a float."""

MIN_MESH_SIZE = 0.025
"""The least cell size that can be asked for, in radii of the domain."""
MAX_UNKNOWNS = 5_000_000
"""The most unknowns of a finite-element problem."""
MAX_INCLUSIONS = 200
"""The most inclusions of a phantom."""
MAX_CONTRAST = 1e6
"""The largest factor by which an admittivity may lie above or below the background's."""
MAX_ELECTRODES = 256
"""The most electrodes of a tank."""
MAX_TRIANGLES = 500_000
"""The most triangles of a vessel's surface."""
VESSEL_SIZES = 2e-3, 20.0
"""The least and the largest extent of a vessel that is given as a mesh, in metres."""
MAX_READINGS = 70_000
"""The most readings in one frame. It admits any pair protocol on the largest number of electrodes."""
OVERLOAD = 1e30
"""A reading above this is a meter's sign of overload, such as SCPI's 9.9E37."""
MAX_CASES = 100_000
"""The most cases of a study."""
MAX_COLUMNS = 100_000
"""The most columns of a table in a text file."""

MAX_TEXT_BYTES = 16 * 2**20
"""The largest size of a phantom, tank or study file, an electrode table, or a summary."""
MAX_DATA_BYTES = 2 * 2**30
"""The largest size of a mesh, or of a data file that is read as text, such as a `dnmap` file."""
MAX_ARRAY_BYTES = 2**30
"""The largest size of the unpacked arrays of one `.npz` or `.mat` file, a table of voltages, or a vessel's file."""


def check_unknowns(count: float) -> None:
    """Refuse a finite-element problem that is too large."""
    if count > MAX_UNKNOWNS:
        fix = "raise --mesh-size or lower --order"
        raise InputError(f"about {count:,.0f} unknowns are more than the limit of {MAX_UNKNOWNS:,}; {fix}")
