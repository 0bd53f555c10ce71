"""Write the wall of the built-in tank `chest`, in centimetres. Its shape is a formula, and no one's body.

.venv/bin/python scripts/make_chest.py meshes/chest.stl
"""

import sys

import numpy as np
import pyvista

AROUND, LAYERS, HEIGHT = 96, 13, 28.0


def section(z: float) -> np.ndarray:
    """A rounded box that widens upward, with a groove along the spine (+y) and a shallow one at the breastbone."""
    angles = 2 * np.pi * np.arange(AROUND) / AROUND
    width, depth = 14.5 + 2 * np.sin(0.6 * np.pi * z / HEIGHT), 10 + 1.2 * np.sin(np.pi * z / HEIGHT)
    radii = (np.abs(np.cos(angles) / width) ** 2.6 + np.abs(np.sin(angles) / depth) ** 2.6) ** (-1 / 2.6)
    radii -= 1.3 * np.exp(-(((angles - np.pi / 2) / 0.25) ** 2)) + 0.6 * np.exp(-(((angles - 1.5 * np.pi) / 0.3) ** 2))
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), np.full(AROUND, z)])


def main(path: str) -> None:
    points = np.vstack([*map(section, np.linspace(0, HEIGHT, LAYERS)), [0, 0, 0], [0, 0, HEIGHT]])
    here = np.arange(AROUND * LAYERS).reshape(LAYERS, AROUND)
    beside, floor, lid = np.roll(here, -1, axis=1), np.full(AROUND, len(points) - 2), np.full(AROUND, len(points) - 1)
    corners = [
        (here[:-1], beside[:-1], beside[1:]),
        (here[:-1], beside[1:], here[1:]),
        (floor, beside[0], here[0]),
        (lid, here[-1], beside[-1]),
    ]
    triangles = np.vstack([np.stack(each, axis=-1).reshape(-1, 3) for each in corners])
    pyvista.PolyData.from_regular_faces(points, triangles).save(path)


if __name__ == "__main__":
    main(sys.argv[1])
