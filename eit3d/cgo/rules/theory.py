"""The rule for the truncation radius of the paper's Theorem 1.1, in which M follows from the noise level alone."""

from eit3d.cgo.choice import Choice, TruncationInputs
from eit3d.cgo.frequencies import theory_radius

ADAPTIVE = False


def choose(inputs: TruncationInputs) -> Choice:
    """Choose M = 1/α(ε) for the data's noise level ε."""
    level, settings = inputs.noise.level, inputs.settings
    radius = theory_radius(level, settings.zeta_exponent, settings.epsilon0)
    return Choice(radius, f"the theory gives it for the noise level {level:.3g}")
