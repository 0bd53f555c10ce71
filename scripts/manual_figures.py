"""Draw the manual's pictures of results and tanks, into docs/figures.

.venv/bin/python scripts/manual_figures.py [FOLDER with the ACT5 recordings 2targ_opt and saline_opt]
"""

import re
import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure
from paper_figures import sections

import eit3d
from eit3d.viz.diagnostics import draw_diagnostics
from eit3d.viz.precision import draw_precision
from eit3d.viz.shifts import draw_shifts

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


def main(recordings: Path | None) -> None:
    first = eit3d.run("heart-lungs", degree=16, noise=1e-3, seed=1)
    save(first.plot(), "first", 70)
    save(three_ways(), "sharpening")
    save(draw_diagnostics(first), "diagnostics")
    save(eit3d.run("heart-lungs", solver="bem", noise=1e-3, refine="edges").plot(z=0), "heart-lungs")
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
