"""Standard errors of fitted objects that hold where size and contrast trade against each other.

The data of a small object depends on their product alone, so its posterior is a long, bent valley. Errors of first
order see only the piece of it that the fit has ended in. So the valley is followed both ways.
"""

from dataclasses import dataclass

import numpy as np

from eit3d.refine.ellipsoids import CENTER, CONTRAST, PARAMETER_COUNT, SIZE
from eit3d.refine.object_fit import Fit, Fitter
from eit3d.runtime.arrays import Array

_STRAIGHT = 0.05
"""Up to this error of the log-contrast, the valley is as good as straight."""
_STEP, _STEPS = 0.35, 14
"""The longest step along the valley, in the log-contrast, and the most steps each way. They reach the prior's end."""
_RISE = 4.0
"""The rise of χ² above its minimum at two standard errors of one parameter."""


@dataclass(frozen=True, eq=False)
class ErrorBars:
    """The uncertainty of one fitted object.

    `covariance` (11, 11) is the parameters' to first order. The rows of `valley` (·, 11) sample the profile likelihood
    of the contrast within two standard errors. The `moment`, volume times polarizability, is nearly constant along it.
    """

    covariance: Array
    valley: Array
    moment: float
    moment_error: float

    @classmethod
    def of(cls, fitter: Fitter, fit: Fit, index: int) -> "ErrorBars":
        """Compute the error bars of the object with this `index` in a `fit`."""
        best, covariance = fit.objects[index], fit.covariance_of(index)
        moment = fitter.moment(best)
        slopes = np.array([fitter.moment(best + nudge) - moment for nudge in 1e-6 * np.eye(PARAMETER_COUNT)]) / 1e-6
        step, valley = min(covariance[CONTRAST, CONTRAST] ** 0.5, _STEP), [best]
        if step > _STRAIGHT:
            valley += _profile(fitter, fit, index, -step) + _profile(fitter, fit, index, step)
        drift = max(abs(fitter.moment(parameters) - moment) for parameters in valley) / 2
        return cls(covariance, np.array(valley), moment, max(float(slopes @ covariance @ slopes) ** 0.5, drift))


def _profile(fitter: Fitter, fit: Fit, index: int, step: float) -> list[Array]:
    """Refit one object at each further `step` of its log-contrast, until χ² has risen by two standard errors."""
    free = np.zeros(fit.objects.shape, bool)
    free[:, CENTER] = free[:, SIZE] = True
    free[:, CONTRAST] = np.arange(len(free)) != index
    profile, last, last_rise = [], fit.objects, 0.0
    for _ in range(_STEPS):
        start = last.copy()
        # Toward a contrast of 1 the object must grow without bound, so no step goes more than a part of that way.
        start[index, CONTRAST] += np.clip(step / last[index, CONTRAST], -0.25, np.inf) * last[index, CONTRAST]
        lost_moment = np.log(abs(fitter.moment(last[index]) / fitter.moment(start[index])))
        start[index, SIZE] += lost_moment / (3 - fitter.FIRST_AXIS)
        trial = fitter.fit(start, 4, free)
        rise = (trial.chi_squared - fit.chi_squared) / fit.inflation**2 + trial.prior_term - fit.prior_term
        share = min((_RISE - last_rise) / max(rise - last_rise, 1e-9), 1)
        profile.append(last[index] + share * (trial.objects[index] - last[index]))
        if rise >= _RISE:
            break
        last, last_rise = trial.objects, rise
    return profile
