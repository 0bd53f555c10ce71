"""Set the linear image beside the CGO one on the same simulated readings, for docs/method.md.

.venv/bin/python scripts/compare_linear.py docs/figures/linear.png
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import eit3d
from eit3d.viz.colors import Scale
from eit3d.viz.sections import Section
from eit3d.viz.slices import add_color_bar, draw_section

CENTER = (4, -2, 1)


def main(path: str) -> None:
    angles = np.pi / 8 * np.arange(16)
    electrodes = [eit3d.Electrode((0.1 * np.cos(a), 0.1 * np.sin(a), z), 0.007) for z in (-0.03, 0.03) for a in angles]
    tank = eit3d.Tank(eit3d.Cylinder((0, 0, 0), 0.1, 0.16), tuple(electrodes), background=1)
    cases, scale = [(2, 1.2), (2, 5), (3.5, 5), (3.5, 0.1)], Scale(reach=np.log(8))
    figure = Figure(figsize=(12, 5.6), dpi=80, layout="constrained")
    for column, (radius, contrast) in zip(figure.subplots(2, len(cases)).T, cases, strict=True):
        phantom = eit3d.Phantom([eit3d.Inclusion(eit3d.Ball(CENTER, radius), contrast)], units="cm")
        data, empty = (
            eit3d.add_noise(eit3d.forward(each, tank=tank, protocol="adjacent"), snr=1e4, seed=seed)
            for seed, each in enumerate((phantom, "homogeneous"))
        )
        for axes, method in zip(column, ("linear", "full"), strict=True):
            result = eit3d.reconstruct(data, reference=empty, tank=tank, truth=phantom, method=method, sharpen=False)
            feature, section = result.summary["features"][0], Section(result.domain, 2, CENTER[2] / 100)
            miss = np.linalg.norm(100 * np.array(feature["position"]) - CENTER)
            print(radius, contrast, method, f"{feature['contrast']:.3g} {miss:.1f} cm {result.relative_l2_error:.3f}")
            draw_section(axes, section, section.of_result(result), scale, result.phantom)
            axes.set_title(f"contrast {contrast}, {'CGO' if method == 'full' else method}", fontsize=10)
    add_color_bar(figure, scale, "conductivity (S/m)")
    figure.savefig(path)


if __name__ == "__main__":
    main(sys.argv[1])
