"""The first stage: from a problem's boundary data to its scattering transform t, with the truncation radius M.

A rule proposes M from the noise in t. An automatic M is then lowered as far as the check of its image asks.
"""

from dataclasses import dataclass, replace

from eit3d.cgo.choice import Choice, NoiseProfile, TruncationInputs, is_too_large
from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.cgo.rules import rule
from eit3d.cgo.scattering import BoundaryEquation
from eit3d.cgo.transform import Transform, boundary_equation, default_grid_size, sample_transform
from eit3d.direct.images import Candidate, Setup
from eit3d.runtime.progress import timed
from eit3d.settings import least_grid

_POOR_EXCESS = 0.5
"""The noise-corrected misfit, `Agreement.excess`, above which a smaller M is tried."""
_BETTER_RATIO = 0.9
"""The share of the present misfit to which a smaller M must bring it down in order to be taken."""


@dataclass(frozen=True, eq=False)
class Truncated:
    """The first stage's result: a scattering `transform` up to M, and the `profile` of its noise against frequency.

    `candidate` is the transform's potential, if the search has made it already.
    """

    transform: Transform
    profile: NoiseProfile | None = None
    candidate: Candidate | None = None


def truncated_transform(setup: Setup) -> Truncated:
    """The scattering transform of a problem's data, up to the M that the settings give or ask for. Collective."""
    data, settings = setup.problem.data, setup.settings
    assert data
    if settings.method == "linear":
        return Truncated(Transform.none("the linear method has no scattering transform"))
    matrix, noise = data.boundary_data(setup.comm)
    with timed(setup.seconds, "choice"):
        equation = boundary_equation(matrix, noise, settings)
        inputs = TruncationInputs(matrix, noise, equation, settings, data.LARGEST_RADIUS, setup.comm)
        if isinstance(settings.truncation, str):
            truncation_rule = rule(settings.truncation)
            chosen = truncation_rule.choose(inputs)
            is_adaptive = truncation_rule.ADAPTIVE
        else:
            chosen = Choice(settings.truncation, "it was given")
            is_adaptive = False
        profile = inputs.profile(chosen.radius)
    is_noisy = not is_adaptive and matrix.any() and is_too_large(profile, chosen.radius, settings)
    transform = replace(_sampled(setup, equation, chosen), doubt="noise outweighs the signal" if is_noisy else None)
    candidate = Candidate.of(transform, setup)
    if is_adaptive:
        candidate = _lowered(candidate, equation)
    return Truncated(candidate.potential.transform, profile, candidate)


def _sampled(setup: Setup, equation: BoundaryEquation, chosen: Choice) -> Transform:
    """Sample t up to the `chosen` radius, on a grid that is fine enough for that. Collective."""
    size = setup.settings.grid or default_grid_size(chosen.radius)
    if not chosen.radius:
        return Transform.none(chosen.reason, size)
    grid = FrequencyGrid(chosen.radius, max(size, least_grid(chosen.radius)))
    with timed(setup.seconds, "scattering"):
        return replace(sample_transform(equation, grid, setup.settings, setup.comm), reason=chosen.reason)


def _lowered(candidate: Candidate, equation: BoundaryEquation) -> Candidate:
    """Lower M by 15% at a time, while that mends a defect or clearly improves a poor agreement. Collective.

    An image that has a defect, or does worse than a blank one, is never kept. So M may end at 0.
    """
    setup = candidate.setup
    is_checked = setup.is_checked
    while candidate.radius:
        is_void = candidate.image.defect or (is_checked and candidate.agreement.misfit > 1)
        if not (is_void or (is_checked and candidate.agreement.excess > _POOR_EXCESS)):
            break
        reason = candidate.image.defect or "the image explains the data less well"
        chosen = Choice(round(0.85 * candidate.radius, 2), f"with a larger M, {reason}")
        if chosen.radius <= 2:
            chosen = Choice(0.0, "no image explains the data better than that")
        lower = Candidate.of(_sampled(setup, equation, chosen), setup, candidate.potential.assumption)
        if not is_void and (lower.image.defect or lower.agreement.misfit > _BETTER_RATIO * candidate.agreement.misfit):
            break
        candidate = lower
    return candidate
