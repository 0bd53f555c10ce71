"""The summary of a result as records, and their passage to and from the flat table of summary.json."""

from collections.abc import Mapping
from dataclasses import MISSING, asdict, dataclass, field, fields
from typing import Any, Self

import numpy as np

from eit3d.cgo.choice import NoiseProfile
from eit3d.direct.check import BAD_IMAGE, BAD_OBJECTS
from eit3d.direct.images import Spectrum, ZetaFacts
from eit3d.electrodes.tank_fit import TankFit
from eit3d.geometry.admittivity import passive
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


@dataclass(frozen=True)
class Inversion:
    """The radius M = `truncation` and the `grid` K that were used, why, and what the pseudoinverses clamped.

    `sharpening` is the share of the extended transform in the image, from 0 to 1.
    """

    truncation: float = 0.0
    truncation_rule: str = "given"
    truncation_reason: str = ""
    grid: int = 0
    clamped_singular_values: int = 0
    clamped_eigenvalues: int = 0
    sharpening: float = 0.0


@dataclass(frozen=True)
class NoiseFacts:
    """For boundary data: where the noise level came from, and what the data alone suggests."""

    noise_source: str
    estimated_noise: float


@dataclass(frozen=True)
class Origin:
    """The `files` of the data and of the reference, their `selected_frames` and `variables`, as a command was given."""

    files: dict[str, str | None]
    selected_frames: dict[str, str | None]
    variables: dict[str, str | None] = field(default_factory=dict)


@dataclass(frozen=True)
class SeriesFacts:
    """For a series: its `approximation`, and the `typical_frame` that M and the damping were chosen for, from 1."""

    approximation: str
    typical_frame: int
    doubtful_frames: list[int]
    frames_per_second: float


@dataclass(frozen=True)
class Refinement:
    """How many steps a refinement took, and the misfit and the error of the direct image."""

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


@dataclass(frozen=True, kw_only=True)
class Summary:
    """All that is known of a result beside its fields. A part that is None has no keys in the table.

    `settings` has the options by name, `data` is the data's provenance, and `notes` say what was decided about it.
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
        """It is of a complex type exactly if the result is."""
        return complex(self.background, self.background_susceptivity or 0) if self.is_complex else self.background

    @property
    def is_linear(self) -> bool:
        """Whether the image was made without the CGO steps."""
        return self.settings.get("method") == "linear"

    @property
    def unit(self) -> str:
        """That of the conductivity, which has none in the unit ball."""
        return "" if not self.fit else "times the background" if self.fit.relative else "S/m"

    @property
    def explains_data_badly(self) -> bool:
        """Whether a warning says that the image, or the fitted objects, do not explain the data."""
        return any(warning.startswith((BAD_IMAGE, BAD_OBJECTS)) for warning in self.warnings)

    def in_units(self, ratios: Array, mesh: Mesh) -> Array:
        """γ in the result's unit, from its `ratios` to the background at the points of a `mesh`."""
        values = passive(self.background_admittivity * ratios, self.background_admittivity)
        return mesh.kept_positive(values.real) + 1j * values.imag if self.is_complex else values

    def plane(self, tank: Tank | None) -> Plane | None:
        """That of the electrodes in use, if they have one. Release 2 stored its axis alone."""
        if not (tank and self.fit and self.fit.unknown_axis):
            return None
        axis, offset = "xyz".index(self.fit.unknown_axis), self.fit.plane_offset
        return Plane(
            axis, float(np.median([each.center[axis] for each in tank.electrodes])) if offset is None else offset
        )

    def fitted_phantom(self) -> Phantom | None:
        """The `objects`, if there are any. In a tank their lengths are in metres."""
        if not self.objects:
            return None
        inclusions = tuple(each.inclusion(f"object {number}") for number, each in enumerate(self.objects, start=1))
        units, imaginary = "m" if self.fit else None, self.background_susceptivity or 0.0
        return Phantom(inclusions, self.background, "objects", units, background_susceptivity=imaginary)

    def to_table(self) -> Table:
        """The summary as users see it."""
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
            if (records := getattr(self, name)) is not None:
                table[name] = [_table(each) for each in records]
        return table | {name: value for name in ("notes", "pictures") if (value := getattr(self, name)) is not None}

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> Self:
        """The records of a table from any release. Keys that a user has added are passed over."""
        plain = {each.name for each in fields(cls)} - {"settings", *_PARTS, *_NESTED}
        values = {name: table[name] for name in plain & table.keys()}
        values |= {name: _record(kind, table) for name, kind in _PARTS.items()}
        if profile := table.get("noise_profile"):
            values["noise_profile"] = NoiseProfile(**{name: np.array(each, float) for name, each in profile.items()})
        if errors := table.get("errors"):
            inclusions = [_record(InclusionMeasures, each) for each in errors.get("inclusions", [])]
            values["errors"] = _record(Errors, errors | {"inclusions": inclusions})
        for name in _FEATURES.keys() & table.keys():
            placed = [each | {"position": np.array(each["position"], float).tolist()} for each in table[name]]
            values[name] = [_record(_FEATURES[name], each) for each in placed]
        if "refinement_steps" in table and "objects" in table:
            values["objects"] = [FittedObject(**each) for each in table["objects"]]
        settings = {name: value for name, value in table.items() if name in ALL_OPTIONS and name not in _NESTED}
        return cls(settings=settings, notes=table.get("notes"), pictures=table.get("pictures"), **values)


_PARTS: dict[str, type] = {
    "noise_facts": NoiseFacts,
    "fit": TankFit,
    "unknowns": FittedUnknowns,
    "baseline_facts": BaselineFacts,
    "precision": PrecisionFacts,
    "inversion": Inversion,
    "zeta_facts": ZetaFacts,
    "spectrum": Spectrum,
    "refinement": Refinement,
    "series": SeriesFacts,
    "origin": Origin,
}
"""The records whose fields are keys of the table itself."""
_FEATURES: dict[str, type] = {"features": Feature, "susceptivity_features": SusceptivityFeature}
_NESTED = ("noise_profile", "errors", *_FEATURES, "objects", "notes", "pictures")
_OPTIONAL = (
    "plane_offset",
    "significance",
    "moment",
    "susceptivity",
    "contact_reactance",
    "instrument_phase",
    "conductivity_l2_error",
)


def _is_stated(name: str, value: Any) -> bool:
    """A real result has no keys for imaginary parts, nor an old one for what its release did not find."""
    return value is not None or not any(each in name for each in _OPTIONAL)


def _table(record: Any) -> Table:
    return asdict(record, dict_factory=lambda pairs: {name: value for name, value in pairs if _is_stated(name, value)})


def _record(kind: type, table: Mapping[str, Any]) -> Any:
    """The record with those keys of a table that are its fields, or None if it lacks one that has no default."""
    if any(each.name not in table and each.default is each.default_factory is MISSING for each in fields(kind)):
        return None
    return kind(**{each.name: table[each.name] for each in fields(kind) if each.name in table})
