"""The summary of a result as typed records, and their conversion to and from the flat table of summary.json.

The names of the records' fields are the table's keys, so they are part of the file format.
"""

from collections.abc import Mapping
from dataclasses import MISSING, asdict, dataclass, field, fields
from typing import Any, Self

import numpy as np

from eit3d.cgo.choice import NoiseProfile
from eit3d.cgo.sigma import Assumption
from eit3d.direct.images import Spectrum, ZetaFacts
from eit3d.electrodes.tank_fit import TankFit
from eit3d.geometry.admittivity import clip_phase
from eit3d.geometry.mesh import Mesh
from eit3d.geometry.phantom import Phantom
from eit3d.geometry.shapes import Plane
from eit3d.geometry.tank import Tank
from eit3d.linear.features import Feature
from eit3d.linear.fit import FittedUnknowns
from eit3d.refine.ellipsoids import FittedObject
from eit3d.result.features import SusceptivityFeature
from eit3d.result.measures import Errors, InclusionMeasures
from eit3d.runtime.arrays import Array
from eit3d.settings import ALL_OPTIONS
from eit3d.version import FORMAT_VERSION

type Table = dict[str, Any]
"""The content of summary.json, or a part of it, by key."""


@dataclass(frozen=True)
class Inversion:
    """The parameters with which the scattering transform was inverted.

    `truncation` is the radius M of the frequencies that were used, which is 0 if the data held no signal.
    `truncation_rule` names the rule that chose it, or is "given", and `truncation_reason` says why. `grid` is the
    number K of frequencies along each axis. Pseudoinverses clamped `clamped_singular_values` of the boundary integral
    equations, and `clamped_eigenvalues` of −Δ + q, where q is the potential. `assumption` is the one under which t was
    extended beyond M, if any. `sharpening` is 1 for edges and else 0, and in results of release 3 it may lie between.
    """

    truncation: float = 0.0
    truncation_rule: str = "given"
    truncation_reason: str = ""
    grid: int = 0
    clamped_singular_values: int = 0
    clamped_eigenvalues: int = 0
    sharpening: float = 0.0
    assumption: Assumption | None = None


@dataclass(frozen=True)
class NoiseFacts:
    """The noise of boundary data: where the level that was used came from, and the level that the data suggests."""

    noise_source: str
    estimated_noise: float


@dataclass(frozen=True)
class Origin:
    """The inputs that a command was given: the `files` of the data and the reference, and what was picked in them.

    `selected_frames` has the frames, and `variables` the names of the arrays.
    """

    files: dict[str, str | None]
    selected_frames: dict[str, str | None]
    variables: dict[str, str | None] = field(default_factory=dict)


@dataclass(frozen=True)
class SeriesFacts:
    """The summary's entries for a series.

    `approximation` is "linear", or "none" for the full method. The truncation radius and the regularization were chosen
    for the `typical_frame`. That and the `doubtful_frames` count from 1. `frames_per_second` is the speed of computing,
    and not the recording's frame rate.
    """

    approximation: str
    typical_frame: int
    doubtful_frames: list[int]
    frames_per_second: float


@dataclass(frozen=True)
class Refinement:
    """The number of steps that a refinement took, and the data misfit and relative L² error of the direct image."""

    refinement_steps: int
    direct_data_misfit: float | None = None
    direct_l2_error: float | None = None


@dataclass(frozen=True)
class BaselineFacts:
    """The name of the `baseline`, and the values of its parts by their names, as far as they were fitted."""

    baseline: str
    baseline_conductivities: dict[str, float]
    baseline_susceptivity: dict[str, float] | None = None


@dataclass(frozen=True)
class PrecisionFacts:
    """The medians of the fields `uncertainty` and `resolution` over the volume."""

    typical_uncertainty: float
    typical_resolution: float


@dataclass(frozen=True)
class Detection:
    """The diameter of a ball of contrast 2 in the middle that would just be listed, or None if none would."""

    smallest_detectable: float | None


@dataclass(frozen=True, kw_only=True)
class Summary:
    """Everything that is known of a result beside its fields. A sub-record that is None has no keys in the table.

    `settings` has the options by name, `data` is the data's provenance, and `notes` say what was decided about the
    data. `fit` is there only for a tank, and `seconds` has the time of each stage. docs/formats.md explains the keys.
    """

    format_version: int = FORMAT_VERSION
    settings: Table = field(default_factory=dict)
    prior: str | None = None
    degree: int = 0
    background: float = 1.0
    background_susceptivity: float | None = None
    noise_level: float | None = None
    noise_facts: NoiseFacts | None = None
    fit: TankFit | None = None
    unknowns: FittedUnknowns | None = None
    baseline_facts: BaselineFacts | None = None
    precision: PrecisionFacts | None = None
    detection: Detection | None = None
    inversion: Inversion = Inversion()
    zeta_facts: ZetaFacts | None = None
    spectrum: Spectrum | None = None
    noise_profile: NoiseProfile | None = None
    data: Table = field(default_factory=dict)
    ranks: int = 1
    versions: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    conductivity_range: list[float] = field(default_factory=list)
    susceptivity_range: list[float] | None = None
    data_misfit: float | None = None
    errors: Errors | None = None
    features: list[Feature] | None = None
    susceptivity_features: list[SusceptivityFeature] | None = None
    refinement: Refinement | None = None
    objects: list[FittedObject] | None = None
    series: SeriesFacts | None = None
    origin: Origin | None = None
    pictures: list[str] | None = None

    @property
    def is_complex(self) -> bool:
        """Whether the result has a susceptivity."""
        return self.background_susceptivity is not None

    @property
    def background_admittivity(self) -> complex:
        """The background's admittivity, which has a complex type exactly if the result is complex."""
        return complex(self.background, self.background_susceptivity or 0) if self.is_complex else self.background

    @property
    def is_linear(self) -> bool:
        """Whether the image was made without the CGO steps."""
        return self.settings.get("method") == "linear"

    @property
    def unit(self) -> str:
        """The conductivity's unit: "S/m", "times the background" if the gain is unknown, or "" in the unit ball."""
        return "" if not self.fit else "times the background" if self.fit.relative else "S/m"

    @property
    def shows_nothing(self) -> bool:
        """Whether the image of some data is blank, or was searched for features and lists none."""
        is_blank = bool(self.detection) and not (self.inversion.truncation or self.is_linear or self.refinement)
        return is_blank or (self.features == [] and not self.susceptivity_features)

    @property
    def detection_in_words(self) -> str:
        """A phrase on the smallest object that would be detected."""
        diameter = self.detection and self.detection.smallest_detectable
        if not diameter:
            return "no ball of contrast 2 in the middle would be detected"
        size = f"{100 * diameter:.2g} cm" if self.fit else f"{diameter:.2g} radii"
        return f"a ball of contrast 2 in the middle would be detected from a diameter of {size}"

    def in_units(self, ratios: Array, mesh: Mesh) -> Array:
        """The admittivity (P,) in the result's unit, from its `ratios` to the background at the points of a `mesh`.

        Complex values are adjusted so that their real part stays positive.
        """
        values = clip_phase(self.background_admittivity * ratios, self.background_admittivity)
        return mesh.kept_positive(values.real) + 1j * values.imag if self.is_complex else values

    def plane(self, tank: Tank | None) -> Plane | None:
        """The plane of the electrodes in use, in metres, or None if they do not lie in one.

        Release 2 stored only its axis. The offset is then the median over the `tank`'s electrodes.
        """
        if not (tank and self.fit and self.fit.unknown_axis):
            return None
        axis, offset = "xyz".index(self.fit.unknown_axis), self.fit.plane_offset
        if offset is None:
            offset = float(np.median([electrode.center[axis] for electrode in tank.electrodes]))
        return Plane(axis, offset)

    def fitted_phantom(self) -> Phantom | None:
        """The fitted `objects` as a phantom, or None if there are none. In a tank its lengths are in metres."""
        if not self.objects:
            return None
        inclusions = tuple(fitted.inclusion(f"object {number}") for number, fitted in enumerate(self.objects, start=1))
        units = "m" if self.fit else None
        imaginary = self.background_susceptivity or 0.0
        return Phantom(inclusions, self.background, "objects", units, background_susceptivity=imaginary)

    def to_table(self) -> Table:
        """The summary as the flat table that users see, in `Reconstruction.summary` and in summary.json."""
        table: Table = {}
        for name, value in vars(self).items():
            if name == "settings":
                table |= value
            elif name in _PARTS:
                table |= _table(value) if value else {}
            elif name not in _NESTED and _is_stated(name, value):
                table[name] = value
        if self.noise_profile:
            table["noise_profile"] = {name: values.tolist() for name, values in vars(self.noise_profile).items()}
        table["errors"] = _table(self.errors) if self.errors else {}
        if self.errors:
            table["relative_l2_error"] = self.errors.relative_l2_error
        for name in (*_FEATURES, "objects"):
            records = getattr(self, name)
            if records is not None:
                table[name] = [_table(record) for record in records]
        return table | {name: getattr(self, name) for name in ("notes", "pictures") if getattr(self, name) is not None}

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> Self:
        """Read the records from a table that any release wrote. Keys that a user has added are ignored."""
        plain = {member.name for member in fields(cls)} - {"settings", *_PARTS, *_NESTED}
        values = {name: table[name] for name in plain & table.keys()}
        values |= {name: _record(kind, table) for name, kind in _PARTS.items()}
        profile = table.get("noise_profile")
        if profile:
            values["noise_profile"] = NoiseProfile(**{name: np.array(curve, float) for name, curve in profile.items()})
        errors = table.get("errors")
        if errors:
            inclusions = [_record(InclusionMeasures, entry) for entry in errors.get("inclusions", [])]
            values["errors"] = _record(Errors, errors | {"inclusions": inclusions})
        for name in _FEATURES.keys() & table.keys():
            placed = [entry | _with_nans(entry, "position", "volume") for entry in table[name]]
            values[name] = [_record(_FEATURES[name], entry) for entry in placed]
        if "refinement_steps" in table and "objects" in table:
            values["objects"] = [FittedObject(**entry) for entry in table["objects"]]
        settings = {name: value for name, value in table.items() if name in ALL_OPTIONS and name not in _NESTED}
        return cls(settings=settings, notes=table.get("notes"), pictures=table.get("pictures"), **values)


_PARTS: dict[str, type] = {
    "noise_facts": NoiseFacts,
    "fit": TankFit,
    "unknowns": FittedUnknowns,
    "baseline_facts": BaselineFacts,
    "precision": PrecisionFacts,
    "detection": Detection,
    "inversion": Inversion,
    "zeta_facts": ZetaFacts,
    "spectrum": Spectrum,
    "refinement": Refinement,
    "series": SeriesFacts,
    "origin": Origin,
}
"""The fields of `Summary` that are records whose own fields become top-level keys of the table, with their types."""
_FEATURES: dict[str, type] = {"features": Feature, "susceptivity_features": SusceptivityFeature}
"""The fields of `Summary` that are lists of features, with the type of their entries."""
_NESTED = ("noise_profile", "errors", *_FEATURES, "objects", "notes", "pictures")
"""The fields of `Summary` that `to_table` and `from_table` convert one by one."""
_OPTIONAL = (
    "plane_offset",
    "assumption",
    "significance",
    "uncertainty",
    "volume",
    "moment",
    "contrast_bound",
    "susceptivity",
    "contact_reactance",
    "instrument_phase",
    "conductivity_l2_error",
)
"""The parts of names that mark a key as optional: it is left out of the table if its value is None."""


def _is_stated(name: str, value: Any) -> bool:
    """Whether a value gets a key in the table, which it does unless it is None and its name is optional.

    So a real result has no keys for imaginary parts, and an old result none for what its release did not compute.
    """
    return value is not None or not any(fragment in name for fragment in _OPTIONAL)


def _table(record: Any) -> Table:
    """A dataclass as a nested dictionary, without the optional keys that are None."""
    return asdict(record, dict_factory=lambda pairs: {name: value for name, value in pairs if _is_stated(name, value)})


def _with_nans(entry: Table, *names: str) -> Table:
    """The numbers that an `entry` has under some `names`, with NaN where JSON has null."""
    return {name: np.array(entry[name], float).tolist() for name in names if name in entry}


def _record(kind: type, table: Mapping[str, Any]) -> Any:
    """Build a dataclass of this `kind` from a table's keys, or return None if a field without a default is missing."""
    if any(member.name not in table and member.default is member.default_factory is MISSING for member in fields(kind)):
        return None
    return kind(**{member.name: table[member.name] for member in fields(kind) if member.name in table})
