"""The default rule for the truncation radius: M is where the noise in t overtakes its signal."""

from eit3d.cgo.choice import NO_SIGNAL, Choice, TruncationInputs, choose_radius
from eit3d.cgo.denoising import holds_signal

ADAPTIVE = True


def choose(inputs: TruncationInputs) -> Choice:
    """Choose M by its estimated gain over a blank image, or M = 0 if the data is noise alone. Collective."""
    settings, largest = inputs.settings, inputs.largest_radius
    if settings.grid:  # The period π(K − 1)/M of a grid that the user has fixed must stay clear of the diameter.
        largest = min(largest, 1.4 * (settings.grid - 1))
    profile = inputs.profile(largest)
    return choose_radius(profile, settings, largest) if holds_signal(inputs.matrix, inputs.noise) else NO_SIGNAL
