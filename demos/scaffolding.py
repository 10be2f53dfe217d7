"""What the demos share: a command line, meshes from arrays, and samples for pictures."""

import argparse
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, geometry, mesh
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

Array = npt.NDArray[np.float64]
Indices = npt.NDArray[np.int64]

BED, SURFACE = 1, 2


def say(text: str) -> None:
    """Print a line once, however many ranks there are."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def progress(share: float) -> None:
    """Draw a bar in place, on the error stream. The line ends when the ``share`` reaches one."""
    done = share > 1 - 1e-9
    if MPI.COMM_WORLD.rank == 0:
        bar = "#" * round(40 * share)
        print(f"\r[{bar:<40}] {share:4.0%}", end="\n" if done else "", file=sys.stderr, flush=True)


def command_line(name: str, description: str | None) -> argparse.ArgumentParser:
    """A parser that has ``--output``."""
    parser = argparse.ArgumentParser(
        prog=f"demo_{name}.py",
        description=description,
        epilog="PETSc options go under the prefix -prstokes_, as in -prstokes_ksp_monitor.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--output", type=Path, default=Path("results", name), help="output folder")
    return parser


def parse(parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse the arguments. Only ``-prstokes_...`` options and their values may be left over."""
    args, rest = parser.parse_known_args(argv)
    for before, word in zip(["", *rest], rest, strict=False):
        is_value = before.startswith("-prstokes_") and not re.match("--?[A-Za-z]", word)
        if not (is_value or word.startswith("-prstokes_")):
            parser.error(f"unrecognized argument: {word}")
    return args


def positive(text: str) -> float:
    """An argument that is a positive number."""
    if not 0 < float(text) < np.inf:
        raise argparse.ArgumentTypeError(f"must be positive and finite, not {text}")
    return float(text)


def count(text: str) -> int:
    """An argument that counts cells or steps."""
    if int(text) < 2:
        raise argparse.ArgumentTypeError(f"must be at least 2, not {text}")
    return int(text)


def distribute(comm: MPI.Comm, dim: int, build: Callable[[], tuple[Indices, Array]]) -> mesh.Mesh:
    """Spread over all ranks the cells and points that ``build`` returns on the first."""
    nothing = np.zeros((0, dim + 1), dtype=np.int64), np.zeros((0, dim))
    cells, points = build() if comm.rank == 0 else nothing
    shape = "triangle" if dim == 2 else "tetrahedron"
    domain = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(dim,)))
    return mesh.create_mesh(comm, cells.astype(np.int64), domain, points)


def triangulate(blocks: Sequence[Array]) -> tuple[Indices, Array]:
    """The triangles and points of structured blocks, each an (m, n, 2) array of points.

    Points that coincide are merged. That joins the blocks, and lets a side shrink to a point.
    """
    points = np.vstack([block.reshape(-1, 2) for block in blocks])
    keys = np.rint((points - points[0]) / np.ptp(points, axis=0) * 2**32).astype(np.int64)
    _, kept, numbers = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    ends = np.cumsum([block.size // 2 for block in blocks])
    parts = []
    for block, flat in zip(blocks, np.split(numbers.ravel(), ends[:-1]), strict=True):
        grid = flat.reshape(block.shape[:2])
        quads = np.stack([grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]], axis=-1)
        # Cut along the shorter diagonal, or like a chessboard where the two are as long.
        corners = points[kept][quads]
        first, second = np.linalg.norm(corners[:, :, :2] - corners[:, :, 2:], axis=-1).T
        odd = np.indices(first.shape).sum(axis=0) % 2 == 1
        turn = np.where(np.isclose(first, second, rtol=1e-9, atol=0), odd, second < first).T
        quads[turn] = np.roll(quads[turn], 1, axis=-1)
        parts.append(quads[..., [0, 1, 2, 0, 2, 3]].reshape(-1, 3))
    cells = np.vstack(parts)
    cells = cells[(cells != np.roll(cells, 1, axis=1)).all(axis=1)]
    used, cells = np.unique(cells, return_inverse=True)
    return cells.reshape(-1, 3), points[kept][used]


def layered_box(comm: MPI.Comm, counts: Sequence[int]) -> tuple[mesh.Mesh, mesh.MeshTags]:
    """The unit square or cube, with the tags ``BED`` and ``SURFACE``."""
    dim = len(counts)
    box = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(comm, *counts)
    bed = mesh.locate_entities_boundary(box, dim - 1, lambda x: np.isclose(x[dim - 1], 0))
    surface = mesh.locate_entities_boundary(box, dim - 1, lambda x: np.isclose(x[dim - 1], 1))
    facets = np.union1d(bed, surface)
    values = np.where(np.isin(facets, bed), BED, SURFACE).astype(np.int32)
    return box, mesh.meshtags(box, dim - 1, facets, values)


def cell_count(msh: mesh.Mesh) -> int:
    """The number of cells on all ranks."""
    return msh.topology.index_map(msh.topology.dim).size_global


def integral(form: ufl.Form, comm: MPI.Comm) -> float:
    """The value of a functional, summed over all ranks."""
    return float(comm.allreduce(fem.assemble_scalar(fem.form(form))))


def sample(function: fem.Function, points: Array) -> Array:
    """The values at (..., d) points, on all ranks; NaN outside. Each rank evaluates its share."""
    msh = function.function_space.mesh
    x = np.zeros((points[..., 0].size, 3))
    x[:, : points.shape[-1]] = points.reshape(len(x), -1)
    near = geometry.compute_collisions_points(geometry.bb_tree(msh, msh.topology.dim), x)
    # The search has an absolute tolerance, so it suits meshes that are not far below unit size.
    hits = geometry.compute_colliding_cells(msh, near, x)
    found = np.diff(hits.offsets) > 0
    values = np.full((len(x), int(np.prod(function.ufl_shape))), -np.inf)
    if found.any():
        cells = hits.array[hits.offsets[:-1][found]]
        values[found] = function.eval(x[found], cells).reshape(len(cells), -1)
    msh.comm.Allreduce(MPI.IN_PLACE, values, op=MPI.MAX)
    values[np.isinf(values)] = np.nan
    return values.reshape(points.shape[:-1] + function.ufl_shape)


def figure(width: float, height: float) -> Figure:
    """A figure on the Agg backend, which needs no display."""
    result = Figure(figsize=(width, height), dpi=110, layout="constrained")
    FigureCanvasAgg(result)
    return result


def save(picture: Figure, path: Path) -> None:
    """Write a figure from the first rank. If that fails, all ranks raise ``OSError``."""
    comm, failure = MPI.COMM_WORLD, None
    if comm.rank == 0:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            picture.savefig(path)
        except OSError as error:
            failure = error
    if (failure := comm.bcast(failure)) is not None:
        raise failure
    say(f"Wrote {path}")
