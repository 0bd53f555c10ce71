"""What else than the image may have changed the readings: the tank, the instrument, or the liquid as a whole."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from eit3d.electrodes.data import mean_frame, rms
from eit3d.electrodes.patterns import numbered
from eit3d.electrodes.tolerances import DRIFT
from eit3d.geometry.samples import OnSamples
from eit3d.linear.comparison import Comparison, Explained
from eit3d.linear.estimate import SIGNIFICANT, LinearEstimate, LinearSystem
from eit3d.linear.evidence import Group, weigh
from eit3d.linear.features import find_features, templates
from eit3d.runtime.arrays import Array
from eit3d.settings import ERRORS, ReconstructionSettings

_TYPICAL = {"electrodes": 0.01, "shape": 0.01, "contacts": 0.5, "gains": 0.01, "gradient": DRIFT, "liquid": DRIFT}
"""The standard deviation of each group's unknowns. Lengths are in radii, and the others are logarithms."""
BODY = "gradient", "liquid"
"""Those that are changes of the conductivity. The option --fit knows them as the baseline."""
_MOST_DRIFT = 2.5
"""In typical sizes, since both recordings may have drifted. A larger change is the body's own, or comes of its size."""
_SATURATION = 0.1
"""The first order misses this share of what a contact does, for each unit of its logarithm."""
_CHANNELS = 4
"""An instrument has at most so many for each electrode. If more pairs sense or drive, they share them."""
_ROUNDS, _READINGS = 5, 10
"""The most times that the unknowns are fitted, and the fewest readings for each object beside them."""


@dataclass(frozen=True, eq=False)
class Nuisances:
    """The `values` of each group that was fitted, and what they have `explained` of a change.

    Some of them are `certain`: the data calls for each of those by itself, or the user has.
    """

    values: dict[str, Array] = field(default_factory=dict)
    certain: tuple[str, ...] = ()
    explained: Explained | None = None

    @classmethod
    def fitted(
        cls, comparison: Comparison, estimate: LinearEstimate, settings: ReconstructionSettings, kept: Collection[str]
    ) -> Self:
        """Those that the `settings` allow beside an `estimate` without any. Some are `kept` in the image.

        Each round takes off the second order that the one before has found, and weighs the readings by what is left.
        """
        imaginary, found = estimate.system.misfit.imaginary, cls()
        wishes = {
            name: settings.fits("baseline" if name in BODY else name) for name in _unknowns(comparison, imaginary)
        }
        columns = _columns(comparison, [name for name, wish in wishes.items() if wish is not False])
        forced = [name for name in columns if wishes[name] and name != "gradient"]
        for _ in range(_ROUNDS if columns else 0):
            misfit, before = estimate.system.misfit, found.explained
            groups = weigh(estimate, columns, _objects(estimate), [ERRORS, *([each] for each in BODY)], forced)
            if "liquid" in groups and "shape" not in groups and abs(groups["liquid"].values[0]) > _MOST_DRIFT:
                kept = BODY
            if not (groups := {name: each for name, each in groups.items() if name not in kept}):
                return cls()
            now = _explained(comparison, columns, groups)
            certain = (name for name, each in groups.items() if name in forced or each.significance >= SIGNIFICANT)
            found = cls({name: _TYPICAL[name] * each.values for name, each in groups.items()}, tuple(certain), now)
            if before and rms((now.curvature - before.curvature)[1] / misfit.deviations) < 1:
                break
            misfit = comparison.misfit(imaginary, "own", now, uncertain=False)
            estimate = LinearSystem.of(misfit, estimate.system.samples, comparison.jacobian()).estimate(estimate.prior)
        return found


def _unknowns(comparison: Comparison, imaginary: bool) -> list[str]:
    """Without its phase, the imaginary part hardly depends on the tank. An absolute image always fits its liquid."""
    diagnosis = comparison.diagnosis
    settled = ["liquid"] * diagnosis.is_absolute + ["gradient"] * (not diagnosis.empty_tank.model.is_uniform)
    return [name for name in (["liquid"] if imaginary else _TYPICAL) if name not in settled]


def _columns(comparison: Comparison, names: list[str]) -> dict[str, Array]:
    """The change (R, ·) of the readings with the unknowns of each group, at their typical size."""
    derivatives = comparison.diagnosis.empty_tank.derivatives

    def read(falls: Array) -> Array:
        return np.transpose([comparison.patterns.read(each) for each in falls.reshape(-1, *falls.shape[-2:])])

    columns = {
        "electrodes": lambda: read(derivatives.places),
        "shape": lambda: read(derivatives.shapes),
        "contacts": lambda: read(derivatives.contacts),
        "gains": lambda: _gains(comparison),
        "gradient": lambda: read(derivatives.slopes) * (np.arange(3) != comparison.diagnosis.blind_axis),
        "liquid": lambda: comparison.expected[:, None],
    }
    return {name: _TYPICAL[name] * own for name in names if (own := columns[name]()).any()}


def _gains(comparison: Comparison) -> Array:
    """A channel has the readings with one sense, or with one drive. What all channels share is no gain of theirs."""
    readings = comparison.diagnosis.readings["data"]
    mean, columns = mean_frame(readings.values)[0][:, None], [np.zeros((len(comparison.sizes), 0))]

    def changes(gains: Array) -> Array:
        return comparison.changes(comparison.values(mean * (1 - 1e-5 * gains))).real / 1e-5

    usual = changes(np.zeros(1))
    for channels in (numbered(np.abs(each)) for each in (readings.sense, readings.drive)):
        if (count := channels.max() + 1) <= _CHANNELS * readings.electrode_count:
            for some in np.array_split(np.arange(count), 1 + count // 16):
                columns.append(np.nan_to_num(changes((channels[:, None] == some) - 1 / count) - usual))
    return np.hstack(columns)


def _objects(estimate: LinearEstimate) -> Array:
    """The whitened changes (R, F) that the features of its image make, each alone."""
    system = estimate.system
    image = np.clip(estimate.prior.shown(system.samples, estimate.change), -700, 700)[None]
    features = find_features(OnSamples(system.samples), image, least=0)[0][: system.misfit.freedom // _READINGS]
    return system.jacobian @ templates([features], system.samples.points, image)[0].T


def _explained(comparison: Comparison, columns: dict[str, Array], groups: dict[str, Group]) -> Explained:
    empty, zero = comparison.diagnosis.empty_tank, 0 * comparison.sizes
    changes = dict.fromkeys(_TYPICAL, zero) | {name: columns[name] @ each.values for name, each in groups.items()}
    values = {name: _TYPICAL[name] * each.values for name, each in groups.items()}
    geometric, curvature = changes["electrodes"] + changes["shape"], np.array([zero, zero])
    if geometric.any():
        fall = empty.derivatives.fall(empty.resistance, values.get("electrodes"), values.get("shape"))
        curvature = np.array([comparison.modelled(fall, linear) - geometric for linear in (False, True)])
    missed = np.hypot(
        comparison.missed_of(geometric + changes["gradient"], 0),
        comparison.missed_of(changes["contacts"], _SATURATION * min(rms(values.get("contacts", zero)), 1)),
    )
    spread = np.hstack([columns[name] * each.deviations for name, each in groups.items()])
    return Explained(spread, np.sum(list(changes.values()), axis=0), missed, geometric, curvature)
