"""Standard errors of fitted objects that hold where size and contrast trade against each other.

The data of a small object depends on their product alone, so its posterior is a long, bent valley. Errors of first
order see only the piece of it that the fit has ended in. So the valley is followed both ways.
"""

from dataclasses import dataclass

import numpy as np

from eit3d.refine.ellipsoids import CENTER, CONTRAST, COUNT, SIZE
from eit3d.refine.object_fit import Fit, Fitter
from eit3d.runtime.arrays import Array

_STRAIGHT = 0.05
"""Up to this error of the log-contrast, the valley is as good as straight."""
_STEP, _STEPS = 0.35, 14
"""The longest step along it, in the log-contrast, and the most steps each way. They reach the prior's end."""
_RISE = 4.0
"""Of χ², at two standard errors."""


@dataclass(frozen=True, eq=False)
class ErrorBars:
    """An object's `covariance`, the numbers (·, 11) of its `valley` within two standard errors, and its moment."""

    covariance: Array
    valley: Array
    moment: float
    moment_error: float

    @classmethod
    def of(cls, fitter: Fitter, fit: Fit, index: int) -> "ErrorBars":
        """For one object of a `fit`."""
        own, covariance = fit.objects[index], fit.covariance_of(index)
        moment = fitter.moment(own)
        slopes = np.array([fitter.moment(own + each) - moment for each in 1e-6 * np.eye(COUNT)]) / 1e-6
        step = min(covariance[CONTRAST, CONTRAST] ** 0.5, _STEP)
        valley = [
            own,
            *(each for side in (-step, step) if step > _STRAIGHT for each in _walk(fitter, fit, index, side)),
        ]
        drift = max(abs(fitter.moment(each) - moment) for each in valley) / 2
        return cls(covariance, np.array(valley), moment, max(float(slopes @ covariance @ slopes) ** 0.5, drift))


def _walk(fitter: Fitter, fit: Fit, index: int, step: float) -> list[Array]:
    """The best object for each further `step` of its contrast, up to where χ² has risen by two standard errors."""
    free, found, last, below = np.zeros(fit.objects.shape, bool), [], fit.objects, 0.0
    free[:, CENTER] = free[:, SIZE] = True
    free[:, CONTRAST] = np.arange(len(free)) != index
    for _ in range(_STEPS):
        start = last.copy()
        # Toward a contrast of 1 the object must grow without bound, so no step goes more than a part of that way.
        start[index, CONTRAST] += np.clip(step / last[index, CONTRAST], -0.25, np.inf) * last[index, CONTRAST]
        start[index, SIZE] += np.log(abs(fitter.moment(last[index]) / fitter.moment(start[index]))) / (
            3 - fitter.FIRST_AXIS
        )
        trial = fitter.fit(start, 4, free)
        rise = (trial.squares - fit.squares) / fit.inflation**2 + trial.prior - fit.prior
        share = min((_RISE - below) / max(rise - below, 1e-9), 1)
        found.append(last[index] + share * (trial.objects[index] - last[index]))
        if rise >= _RISE:
            break
        last, below = trial.objects, rise
    return found
