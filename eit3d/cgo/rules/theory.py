"""M as the paper's Theorem 1 has it."""

from eit3d.cgo.choice import Choice, Evidence
from eit3d.cgo.frequencies import theory_radius

ADAPTIVE = False


def choose(evidence: Evidence) -> Choice:
    """The radius for the data's noise level."""
    level, settings = evidence.noise.level, evidence.settings
    radius = theory_radius(level, settings.zeta_exponent, settings.epsilon0)
    return Choice(radius, f"the theory gives it for the noise level {level:.3g}")
