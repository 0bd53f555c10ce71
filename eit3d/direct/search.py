"""The first stage: from a problem's boundary data to its scattering transform t, with the truncation radius M.

A rule proposes M from the noise in t. An automatic M is then lowered while its image has a defect, while its strongest
object is hollow, and while that improves a poor agreement with the data.
"""

from dataclasses import dataclass, replace

from eit3d.cgo import ringing
from eit3d.cgo.choice import Choice, NoiseProfile, TruncationInputs, is_too_large
from eit3d.cgo.frequencies import FrequencyGrid
from eit3d.cgo.potential import sigma_transform
from eit3d.cgo.rules import rule
from eit3d.cgo.scattering import BoundaryEquation
from eit3d.cgo.transform import Transform, boundary_equation, default_grid_size, sample_transform
from eit3d.direct.check import Agreement
from eit3d.direct.images import RUNAWAY, Candidate, Setup
from eit3d.runtime.progress import timed
from eit3d.settings import least_grid

_SOLID_RADIUS = 9.0
"""The M up to which an image is too smooth to have a hole in an object."""
_POOR_EXCESS = 0.5
"""The noise-corrected misfit, `Agreement.excess`, above which a smaller M is tried."""
_BETTER_RATIO = 0.9
"""The share of the present misfit to which a smaller M must bring it down in order to be taken."""
_GOOD_SHARP_MISFIT = 0.5
"""The misfit below which a sharpened image speaks for its M, though the plain one does worse than a blank image."""


@dataclass(frozen=True, eq=False)
class Truncated:
    """The first stage's result: a scattering `transform` up to M, and the `profile` of its noise against frequency.

    `plain` is the transform's candidate without sharpening, if the search has made it already.
    """

    transform: Transform
    profile: NoiseProfile | None = None
    plain: Candidate | None = None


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
    candidate = _candidate(setup, equation, chosen, "noise outweighs the signal" if is_noisy else None)
    if is_adaptive:
        candidate = _with_solid_objects(_without_defect(candidate, equation), equation)
        if setup.is_checked:
            candidate = _agreeing_with_data(candidate, equation)
    return Truncated(candidate.potential.transform, profile, candidate)


def _candidate(setup: Setup, equation: BoundaryEquation, chosen: Choice, doubt: str | None = None) -> Candidate:
    """The plain candidate for t sampled up to the `chosen` radius, on a grid that is fine enough for that. Collective.

    A `doubt` says why that radius may be too large.
    """
    size = setup.settings.grid or default_grid_size(chosen.radius)
    grid = FrequencyGrid(chosen.radius, max(size, least_grid(chosen.radius)))
    with timed(setup.seconds, "scattering"):
        if chosen.radius:
            transform = sample_transform(equation, grid, setup.settings, setup.comm)
        else:
            transform = Transform.none("", size)
    return Candidate.of(replace(transform, reason=chosen.reason, doubt=doubt), setup)


def _without_defect(candidate: Candidate, equation: BoundaryEquation) -> Candidate:
    """Lower M until the image has no defect, down to the blank image of M = 0 if need be. Collective."""
    setup = candidate.setup
    while candidate.preview.defect:
        defect = candidate.preview.defect
        radius = 0.9 * candidate.radius if candidate.radius > 2 else 0.0
        if radius and defect == RUNAWAY:
            grid, values = sigma_transform(candidate.potential.transform, setup.settings, None)
            radius = ringing.unbiased_radius(grid, values, equation.is_complex)
        candidate = _candidate(setup, equation, Choice(round(radius, 2), f"with a larger M, {defect}"))
    return candidate


def _with_solid_objects(candidate: Candidate, equation: BoundaryEquation) -> Candidate:
    """Lower M while the strongest object is hollow, where the linear image of electrodes shows that it is not."""
    setup = candidate.setup
    linear = setup.problem.linear_image
    if not linear:
        return candidate
    points = setup.enclosure * setup.schrodinger.mesh.points
    while candidate.radius > _SOLID_RADIUS and linear.hollow_in(points, candidate.preview.conductivity):
        chosen = Choice(round(0.9 * candidate.radius, 2), "with a larger M, the strongest object turns hollow")
        lower = _candidate(setup, equation, chosen)
        if lower.preview.defect:
            break
        candidate = lower
    return candidate


def _agreeing_with_data(candidate: Candidate, equation: BoundaryEquation) -> Candidate:
    """Lower M while that improves a poor agreement with the data. Collective.

    While the image does worse than a blank one, M is lowered in any case, and so may end at 0.
    """
    agreement = _best_agreement(candidate)
    while agreement.misfit > 1 or agreement.excess > _POOR_EXCESS:
        chosen = Choice(round(0.85 * candidate.radius, 2), "with a larger M, the image explains the data less well")
        if chosen.radius <= 2:
            chosen = Choice(0.0, "no image explains the data better than that")
        lower = _candidate(candidate.setup, equation, chosen)
        if agreement.misfit <= 1 and (
            lower.preview.defect or _best_agreement(lower).misfit > _BETTER_RATIO * agreement.misfit
        ):
            break
        candidate, agreement = lower, _best_agreement(lower)
    return candidate


def _best_agreement(plain: Candidate) -> Agreement:
    """The agreement of the plain image, or of the sharpened one if only that is good.

    Many small electrodes see the ringing at the wall more than they see the object, and sharpening removes it.
    """
    if (
        plain.preview_agreement.misfit > 1
        and plain.sharpened
        and plain.sharpened.preview_agreement.misfit < _GOOD_SHARP_MISFIT
    ):
        return plain.sharpened.preview_agreement
    return plain.preview_agreement
