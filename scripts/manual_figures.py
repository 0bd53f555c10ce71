"""Draw the manual's pictures of results and tanks, into docs/figures.

.venv/bin/python scripts/manual_figures.py [FOLDER with the ACT5 recordings 2targ_opt and saline_opt]
"""

import re
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from paper_figures import sections

import eit3d
from eit3d.viz.diagnostics import draw_diagnostics, draw_precision, draw_shifts

DOCS = Path(__file__).resolve().parents[1] / "docs"


def save(figure: Figure, name: str, dpi: int = 90) -> None:
    figure.savefig(DOCS / "figures" / f"{name}.png", dpi=dpi, pil_kwargs={"optimize": True})


def three_ways() -> Figure:
    data = eit3d.add_noise(eit3d.forward("heart-lungs", solver="bem"), 1e-3, seed=0)
    ways = {"--preset paper": {"preset": "paper"}, "--no-sharpen": {"sharpen": False}, "default": {}}
    results = {name: eit3d.reconstruct(data, truth="heart-lungs", **options) for name, options in ways.items()}
    return sections(
        [(f"{name}: error {each.relative_l2_error:.3f}", each, 2, 0.0) for name, each in results.items()], 3
    )


def linear_beside_cgo() -> Figure:
    """Draw the linear and the CGO image of four balls, and print the figures of their table in docs/method.md."""
    angles = np.pi / 8 * np.arange(16)
    centers = [(0.1 * np.cos(angle), 0.1 * np.sin(angle), z) for z in (-0.03, 0.03) for angle in angles]
    electrodes = tuple(eit3d.Electrode(center, 0.007) for center in centers)
    tank = eit3d.Tank(eit3d.Cylinder((0, 0, 0), 0.1, 0.16), electrodes, background=1)
    reference = eit3d.add_noise(eit3d.forward("homogeneous", tank=tank, protocol="adjacent"), snr=1e4, seed=1)
    center, balls = (4, -2, 1), [(2, 1.2), (2, 5), (3.5, 5), (3.5, 0.1)]  # in centimetres
    x, y = np.meshgrid(*[np.linspace(-10, 10, 201)] * 2)
    plane = np.stack([x, y, np.full_like(x, center[2])], axis=-1) / 100
    figure = Figure(figsize=(12, 5.6), layout="constrained")
    for column, (radius, contrast) in zip(figure.subplots(2, len(balls)).T, balls, strict=True):
        phantom = eit3d.Phantom([eit3d.Inclusion(eit3d.Ball(center, radius), contrast)], units="cm")
        data = eit3d.add_noise(eit3d.forward(phantom, tank=tank, protocol="adjacent"), snr=1e4, seed=0)
        for axes, (method, title) in zip(column, {"linear": "linear", "full": "CGO"}.items(), strict=True):
            result = eit3d.reconstruct(
                data, reference=reference, tank=tank, truth=phantom, method=method, sharpen=False
            )
            feature = result.summary["features"][0]
            distance = np.linalg.norm(100 * np.array(feature["position"]) - center)
            print(
                radius, contrast, title, f"{feature['contrast']:.3g} {distance:.1f} cm {result.relative_l2_error:.3f}"
            )
            picture = axes.pcolormesh(x, y, result.sample(plane), cmap="RdBu_r", norm=LogNorm(1 / 8, 8))
            axes.add_patch(Circle((0, 0), 10, fill=False))
            axes.add_patch(Circle(center[:2], radius, fill=False, linestyle="--"))
            axes.set(title=f"contrast {contrast}, {title}", xlabel="x (cm)", ylabel="y (cm)", aspect="equal")
    bar = figure.colorbar(
        picture, ax=figure.axes, label="conductivity (S/m)", ticks=2.0 ** np.arange(-3, 4), format="%g"
    )
    bar.minorticks_off()
    return figure


def main(recordings: Path | None) -> None:
    first = eit3d.run("heart-lungs", degree=16, noise=1e-3, seed=1)
    save(first.plot(), "first", 70)
    save(three_ways(), "sharpening")
    save(linear_beside_cgo(), "linear", 80)
    save(draw_diagnostics(first), "diagnostics")
    save(eit3d.run("heart-lungs", solver="bem", noise=1e-3, refine="shapes").plot(z=0), "heart-lungs")
    save(eit3d.run("complex-heart-lungs", solver="bem", noise=1e-3).plot(z=0), "complex")
    save(eit3d.run("chest-heart-lungs", tank="chest", protocol="skip-4", snr=1e4).plot(z=0.14, y=0), "chest")
    on_head = {"tank": "head-cap", "baseline": "head", "within": "brain", "absolute": True, "snr": 1e4}
    save(eit3d.run("head-bleed", **on_head).plot(z=0.035, y=0.02), "head", 70)
    with tempfile.TemporaryDirectory() as folder:
        for page in ("tanks.md", "significance.md"):
            for text, name in re.findall(r"(?s)```toml\n(# (\S+).*?)```", (DOCS / page).read_text()):
                Path(folder, name).write_text(text)
        save(eit3d.plot(eit3d.load_tank(Path(folder, "can.toml"))), "tank")
        wrong = {"errors": "electrodes=0.0014,shape=0.02,contacts=0.5,gains=0.01", "protocol": "adjacent", "snr": 1e4}
        drum = eit3d.run(Path(folder, "bubble.toml"), tank=Path(folder, "drum.toml"), absolute=True, **wrong)
        save(draw_shifts(drum), "shifts", 70)
        save(draw_precision(drum), "uncertainty", 65)
    if recordings:
        data, reference = (next(recordings.glob(f"*{name}_opt*.mat")) for name in ("2targ", "saline"))
        save(eit3d.reconstruct(data, tank="act5-box", reference=reference).plot(y=-0.085, z=-0.04), "act5")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else None)
