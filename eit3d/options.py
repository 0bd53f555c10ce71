"""The options as keywords, for editors and type checkers.

scripts/write_options.py writes this file from settings.py, which declares them.
"""

from collections.abc import Callable
from typing import Any, TypedDict


class ForwardOptions(TypedDict, total=False):
    degree: int | None
    """without a tank, how fine the data is: the highest degree of its spherical harmonics"""
    solver: str | None
    """finite elements, or boundary integrals, which take disjoint ellipsoids"""
    mesh_size: float | None
    """typical cell size, in radii of the domain"""
    order: int | None
    """order of the elements (default: 3, and 2 in a tank)"""
    tolerance: float | None
    """relative error that --solver bem refines to"""
    errors: str | None
    """errors of the tank that the seed draws, as standard deviations, in metres for the first and else relative:
    electrodes=0.002,shape=0.02,contacts=0.5,gains=0.01"""


class NoiseOptions(TypedDict, total=False):
    snr: float | None
    """or else the signal-to-noise ratio, where 60 dB is 1000"""
    seed: int | None
    """seed of the noise and of the --errors; noise that is added to given data has a seed from that data instead"""
    noise_model: str | None
    """how the noise is spread over the entries of the data"""


class ReconstructionOptions(TypedDict, total=False):
    preset: str | None
    """the method as its paper has it, without eit3d's additions; other options override it"""
    truncation: float | str | None
    """the highest spatial frequency kept; a larger M is sharper, and noisier"""
    grid: int | None
    """frequencies xi along each axis (default: to suit M)"""
    method: str | None
    """t in full, one of three approximations of it, or for electrodes the usual linear image without t"""
    regularization: Callable[[Any, Any], Any] | str | None
    """for electrodes, the prior of the linear image; in Python also a covariance function of two sets of points"""
    alpha: float | None
    """its weight, such as 1e-3; a larger one is smoother (default: the likeliest)"""
    within: str | None
    """the regions or inclusions of the --baseline where the change may lie"""
    fit: str | None
    """what else is unknown: whatever the data calls for, nothing, or some of electrodes, shape, contacts, gains,
    baseline"""
    zeta: str | None
    """the size of the probing frequency: |xi|/sqrt(2), M/sqrt(2), or K1 * M^P + K2"""
    zeta_scale: float | None
    """K1 of the power rule for |zeta|"""
    zeta_exponent: float | None
    """P of that rule, and of the theory's rule for M"""
    zeta_offset: float | None
    """K2 of the power rule"""
    window: str | None
    """cut t off at M, or fade it out toward M"""
    threshold: float | None
    """drop each value of t that is larger than this"""
    noise_level: float | None
    """the data's noise level (default: as its file states, else estimated)"""
    symmetrize: bool | None
    """drop the part of the data that breaks reciprocity, which is noise"""
    shrink: bool | None
    """damp the parts of the data that are mostly noise"""
    directions: int | None
    """directions of zeta to average t over, at each xi"""
    gradient_term: bool | None
    """add the part of q that t misses when zeta is proportional"""
    fine_grid: bool | None
    """interpolate q from a fine grid, which keeps its contrast"""
    dering: bool | None
    """remove the ringing at the wall and within strong objects"""
    sharpen: bool | None
    """extend t beyond M by least total variation, as far as the data bears it out"""
    pseudoinverse: bool | None
    """use inverses that exist for any data: its Method 3"""
    c2: float | None
    """a smaller value clamps more of the equation for t"""
    c4: float | None
    """eigenvalues of -Laplace + q within 1/(2 C4) of 0 are clamped"""
    epsilon0: float | None
    """noise level at which the theory's rule for M changes branch"""
    image_mesh_size: float | None
    """cell size of the result, in radii of the domain (default: about 0.12)"""
    refine: str | None
    """then refine the image, by fitting the data with edges or with ellipsoids"""


class RunOptions(ForwardOptions, NoiseOptions, ReconstructionOptions, total=False):
    noise: float | None
    """noise to add, such as 1e-3: its norm, or for electrodes its share of the voltages (default: none)"""
