"""The smooth and jump cases of ``cases``, restated for NGSolve, which runs without DOLFINx."""

import ngsolve as ngs
import numpy as np
from netgen import meshing
from ngsolve import x, y


def _fan(points: np.ndarray, polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join the sides of each polygon to a new point at its centre."""
    centres = np.broadcast_to(len(points) + np.arange(len(polygons)), polygons.T.shape)
    triangles = np.stack([polygons.T, np.roll(polygons.T, -1, axis=0), centres], axis=-1)
    return np.concatenate([points, points[polygons].mean(axis=1)]), triangles.reshape(-1, 3)


def create_mesh(n: int, split: bool) -> ngs.Mesh:
    """The unit square in n by n crossed squares, with or without the barycentric split."""
    index = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    points = np.column_stack(np.divmod(index.ravel(), n + 1)) / n
    corners = [index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]]
    points, triangles = _fan(points, np.stack(corners, axis=-1).reshape(-1, 4))
    if split:
        points, triangles = _fan(points, triangles)
    rim = np.concatenate([index[:-1, 0], index[-1, :-1], index[:0:-1, -1], index[0, :0:-1]])
    segments = np.column_stack([rim, np.roll(rim, -1)])

    built = meshing.Mesh(dim=2)
    built.AddPoints(np.pad(points, [(0, 0), (0, 1)]))
    for dim, name, elements in [(2, "fluid", triangles), (1, "wall", segments)]:
        region = built.AddRegion(name, dim=dim)
        built.AddElements(dim=dim, index=region, data=np.ascontiguousarray(elements, np.int32))
    return ngs.Mesh(built)


def exact(case: str) -> tuple[ngs.CF, ngs.CF]:
    """The velocity and the pressure."""
    a, b = ngs.pi * x, ngs.pi * y
    smooth = ngs.CF((ngs.sin(a) * ngs.cos(b) + 4 * x, -ngs.cos(a) * ngs.sin(b) - 4 * y))
    swirl = (x * x + y * y) ** 0.25 * ngs.CF((y, -x))
    return {
        "smooth": (smooth, x**3 + y**3 - 0.5),
        "jump": (swirl, ngs.IfPos(x - 2 / 3, 3.0, -1.5)),
    }[case]
