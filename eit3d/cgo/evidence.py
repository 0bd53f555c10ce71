"""What a rule for the truncation radius may look at."""

from dataclasses import dataclass, field, replace

import numpy as np

from eit3d.cgo.choice import NoiseProfile, measure_profile
from eit3d.cgo.denoising import NoiseEstimate
from eit3d.cgo.frequencies import imaginary_size
from eit3d.cgo.scattering import BoundaryEquation
from eit3d.runtime.arrays import Array
from eit3d.runtime.parallel import Comm
from eit3d.settings import ReconstructionSettings


@dataclass(frozen=True, eq=False)
class Evidence:
    """D = `matrix` as it came, its `noise`, its denoised `equation`, and the `largest_radius` worth trying."""

    matrix: Array
    noise: NoiseEstimate
    equation: BoundaryEquation
    settings: ReconstructionSettings
    largest_radius: float
    comm: Comm
    _profiles: dict[float, NoiseProfile] = field(default_factory=dict)

    def profile(self, radius: float) -> NoiseProfile:
        """Signal and noise in t, as far out as M = `radius` needs or until the noise has taken over. Collective."""
        # The profile is for the smallest ζ, so it must reach the |ξ| whose smallest ζ is as large as any in use.
        reach = min(2 * imaginary_size(np.array([radius]), radius, self.settings)[0], 40.0)
        if not any(each >= reach for each in self._profiles):
            probe = replace(self.equation, c2=None, tolerance=1e-4)
            if self.equation.c2 and not self.equation.is_regular:
                probe = replace(probe, method="exp")  # Only the pseudoinverse can be relied on, and it is slow.
            self._profiles[reach] = measure_profile(probe, reach, self.comm, self.noise.share)
        return self._profiles[max(self._profiles)]
