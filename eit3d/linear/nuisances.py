"""The nuisances: what besides the image may have changed the readings, in the tank, the instrument or the whole liquid.

They come in groups: the electrodes' places, the vessel's shape, the contacts, the channels' gains, and the gradient and
the level of the liquid's conductivity. A last group is the error of a baseline itself, whose tissues may be uneven or
misshapen where the image may not change. This module builds each group's columns, and `groups` selects and fits them.
R counts readings.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from eit3d.electrodes.data import mean_frame, rms
from eit3d.electrodes.patterns import numbered
from eit3d.electrodes.tolerances import DRIFT
from eit3d.geometry.samples import OnSamples
from eit3d.linear.comparison import Comparison, Explained
from eit3d.linear.estimate import LinearEstimate, LinearSystem
from eit3d.linear.evidence import SIGNIFICANT
from eit3d.linear.features import find_features, templates
from eit3d.linear.groups import Group, select_groups
from eit3d.linear.priors import smooth_field
from eit3d.runtime.arrays import Array
from eit3d.settings import ERRORS, ReconstructionSettings

_TYPICAL = {
    "electrodes": 0.01,
    "shape": 0.01,
    "contacts": 0.5,
    "gains": 0.01,
    "gradient": DRIFT,
    "liquid": DRIFT,
    "tissues": DRIFT,
}
"""The typical standard deviation of each group's unknowns. Lengths are in radii, and the others are logarithms."""
BODY = "gradient", "liquid"
"""The groups that are changes of the conductivity itself. The option --fit knows them as the baseline."""
_MOST_DRIFT = 2.5
"""The largest change of the liquid that counts as drift, in typical sizes: both recordings may have drifted. A larger
change is the body's own, or comes of a change of its size."""
_SATURATION = 0.1
"""The share of a contact's effect that the first order misses, for each unit of the change of its logarithm."""
_MIMICKED = 2.5, 10.0
"""The standard deviation of the smooth image that the second order mimics: over the square of the tissues' unevenness,
and over that of the wall's displacement in radii. That order is a product of what happens at two electrodes, as the
signal of a deep object is. The factors are those of simulated heads and of squeezed tanks."""
_CHANNELS = 4
"""The most channels that an instrument has for each electrode. If more pairs sense or drive, they share them."""
_ROUNDS = 5
"""The most times that the nuisances are fitted."""
_READINGS_PER_OBJECT = 10
"""The fewest readings for each object that is fitted beside the nuisances."""


@dataclass(frozen=True, eq=False)
class Nuisances:
    """The nuisances that were fitted to one part of a change. By default there are none.

    `values` has the unknowns of each group, in the units of `_TYPICAL`, and `explained` their effect on the readings.
    `certain` names the groups that are significant by themselves, or that the user has asked for.
    """

    values: dict[str, Array] = field(default_factory=dict)
    certain: tuple[str, ...] = ()
    explained: Explained | None = None

    @classmethod
    def fitted(
        cls,
        comparison: Comparison,
        estimate: LinearEstimate,
        settings: ReconstructionSettings,
        kept: Collection[str],
        forced: Collection[str] = (),
    ) -> Self:
        """Fit the nuisances that the `settings` allow and the data calls for, starting from an `estimate` without any.

        The groups in `kept` are left for the image to show, and those that are `forced` need not be called for. Each
        round takes off the second order that the one before has found, and weighs the readings by what is left. The
        rounds end when that term changes by less than the errors.
        """
        imaginary = estimate.system.misfit.imaginary
        nuisances = cls()
        requests = {
            name: None if name == "tissues" else settings.fits("baseline" if name in BODY else name)
            for name in _unknowns(comparison, imaginary)
        }
        columns = _columns(comparison, [name for name, request in requests.items() if request is not False])
        forced = [name for name in columns if name in forced or (requests[_kind(name)] and name != "gradient")]
        for _ in range(_ROUNDS if columns else 0):
            misfit = estimate.system.misfit
            previous = nuisances.explained
            groups = select_groups(estimate, columns, _objects(estimate), [ERRORS, *([name] for name in BODY)], forced)
            is_large = "liquid" in groups and abs(groups["liquid"].values[0]) > _MOST_DRIFT
            if is_large and "shape" not in groups and "liquid" not in forced:
                kept = BODY
            groups = {name: group for name, group in groups.items() if name not in kept}
            if not groups:
                return cls()
            explained = _explained(comparison, columns, groups)
            certain = (
                _kind(name) for name, group in groups.items() if name in forced or group.significance >= SIGNIFICANT
            )
            nuisances = cls(_values(groups), tuple(certain), explained)
            if previous and rms((explained.curvature - previous.curvature)[1] / misfit.deviations) < 1:
                break
            misfit = comparison.misfit(imaginary, "linear", explained, uncertain=False)
            estimate = LinearSystem.of(misfit, estimate.system.samples, comparison.jacobian()).estimate(estimate.prior)
        return nuisances


def _unknowns(comparison: Comparison, imaginary: bool) -> list[str]:
    """The names of the groups that can be fitted to the real or the `imaginary` part of a comparison.

    Once its phase is removed, the imaginary part hardly depends on the tank, and has only the liquid and the tissues.
    An absolute image fits its liquid in any case, in its misfit. No gradient is fitted on a baseline that is not
    uniform.
    """
    diagnosis = comparison.diagnosis
    excluded = ["liquid"] if diagnosis.is_absolute else []
    if not diagnosis.empty_tank.model.is_uniform:
        excluded.append("gradient")
    return [name for name in (["liquid", "tissues"] if imaginary else _TYPICAL) if name not in excluded]


def _columns(comparison: Comparison, names: list[str]) -> dict[str, Array]:
    """The change (R, ·) of the readings with each unknown at its typical size, for each named group with an effect."""
    derivatives = comparison.diagnosis.empty_tank.derivatives

    def read(falls: Array) -> Array:
        return np.transpose([comparison.patterns.read(fall) for fall in falls.reshape(-1, *falls.shape[-2:])])

    columns = {
        "electrodes": lambda: read(derivatives.places),
        "shape": lambda: read(derivatives.shapes),
        "contacts": lambda: read(derivatives.contacts),
        "gains": lambda: _gains(comparison),
        "gradient": lambda: read(derivatives.slopes) * (np.arange(3) != comparison.diagnosis.blind_axis),
        "liquid": lambda: comparison.expected[:, None],
    }
    blocks = {name: columns[name]() for name in names if name in columns}
    for part in np.unique(derivatives.tissue_parts) if "tissues" in names else ():
        blocks[f"tissues {part}"] = read(derivatives.tissues[derivatives.tissue_parts == part])
    return {name: _TYPICAL[_kind(name)] * block for name, block in blocks.items() if block.any()}


def _kind(name: str) -> str:
    """The key of `_TYPICAL` for the group of this `name`. Each tissue is a group, whose name ends with its number."""
    return name.partition(" ")[0]


def _values(groups: dict[str, Group]) -> dict[str, Array]:
    """The unknowns of each kind of the `groups`. The tissues have just the standard deviation of the most uneven."""
    values = {name: _TYPICAL[name] * group.values for name, group in groups.items() if name in _TYPICAL}
    deviations = [group.deviations.max() for name, group in groups.items() if _kind(name) == "tissues"]
    return values | ({"tissues": _TYPICAL["tissues"] * np.array([max(deviations)])} if deviations else {})


def _gains(comparison: Comparison) -> Array:
    """The derivatives (R, ·) of the change by the channels' gains, from finite differences.

    A channel has the readings with one sense, or with one drive. What all channels share is no gain of theirs.
    """
    readings = comparison.diagnosis.readings["data"]
    mean = mean_frame(readings.values)[0][:, None]
    columns = [np.zeros((len(comparison.sizes), 0))]

    def changes(gains: Array) -> Array:
        return comparison.changes(comparison.values(mean * (1 - 1e-5 * gains), each_scaled=False)).real / 1e-5

    unperturbed = changes(np.zeros(1))
    for channels in (numbered(np.abs(patterns)) for patterns in (readings.sense, readings.drive)):
        count = channels.max() + 1
        if count <= _CHANNELS * readings.electrode_count:
            for batch in np.array_split(np.arange(count), 1 + count // 16):
                columns.append(np.nan_to_num(changes((channels[:, None] == batch) - 1 / count) - unperturbed))
    return np.hstack(columns)


def _objects(estimate: LinearEstimate) -> Array:
    """The whitened changes (R, ·) of the readings that the features of an estimate's image make, each alone."""
    system = estimate.system
    image = np.clip(estimate.prior.shown(system.samples, estimate.change), -700, 700)[None]
    most = system.misfit.freedom // _READINGS_PER_OBJECT
    features = find_features(OnSamples(system.samples), image, least=0, share=0.5)[0][:most]
    return system.jacobian @ templates([features], system.samples.points, image)[0].T


def _explained(comparison: Comparison, columns: dict[str, Array], groups: dict[str, Group]) -> Explained:
    """The effect of the fitted `groups` on the readings, from their `columns`, with its errors and its curvature."""
    empty = comparison.diagnosis.empty_tank
    zero = 0 * comparison.sizes
    changes = dict.fromkeys(_TYPICAL, zero) | {name: columns[name] @ group.values for name, group in groups.items()}
    values = _values(groups)
    geometric = changes["electrodes"] + changes["shape"]
    curvature = np.array([zero, zero])
    if geometric.any():
        fall = empty.derivatives.fall(empty.resistance, values.get("electrodes"), values.get("shape"))
        curvature = np.array([comparison.modelled(fall, linear) - geometric for linear in (False, True)])
    missed = np.hypot(
        comparison.derivative_errors(geometric + changes["gradient"], 0),
        comparison.derivative_errors(changes["contacts"], _SATURATION * min(rms(values.get("contacts", zero)), 1)),
    )
    spread = np.hstack([columns[name] * group.deviations for name, group in groups.items()])
    displacements = empty.derivatives.moves(None, values.get("shape"))
    mimicked = np.dot(_MIMICKED, [values.get("tissues", zero)[0] ** 2, np.mean(np.sum(displacements**2, axis=1))])
    if mimicked:
        spread = np.hstack([spread, comparison.jacobian() @ (mimicked * smooth_field(empty.model.samples))])
    return Explained(spread, np.sum(list(changes.values()), axis=0), missed, geometric, curvature)
