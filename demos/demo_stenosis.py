"""Blood in a narrowed vessel, in 3D and in SI units, with its wall shear stress."""

# # Blood through a stenosis
#
# ## Equations
#
# In a vessel half a millimetre wide, at 2 mm/s, the Reynolds number is about 0.2 and inertia is
# negligible. Blood thins with shear, which the Carreau-Yasuda law describes:
#
#     -div (2 η Du) + ∇p = 0,    div u = 0,    η = η∞ + (η0 - η∞) (1 + (λγ̇)^a)^((n-1)/a).
#
# The quantity of interest is the tangential stress on the wall, which the cells that line the
# vessel respond to. In a straight pipe of radius R, a Newtonian fluid of mean speed U has 4ηU/R.
#
# ## Why this method
#
# `"conforming"` is of second order and exactly divergence-free, so every cross-section carries the
# same flow, however coarse the throat's mesh. `wall_shear_stress` comes from the residual of the
# momentum equation, and needs no derivative of the velocity at the wall.
#
# ## Code

from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io, mesh
from scipy.spatial import Delaunay

import prstokes_fenicsx as prs
import scaffolding as sc
from scaffolding import Array, Indices

RADIUS = 0.25e-3  # m
HALF_LENGTH = 5 * RADIUS
MEAN_SPEED = 2e-3  # m/s
BLOOD = prs.CarreauYasuda(eta0=0.056, eta_inf=0.00345, lam=1.902, n=0.22, a=1.25)  # Pa s, s


def radius(x: Array, severity: float) -> Array:
    """The vessel's radius. At x = 0 it has lost the fraction ``severity``."""
    return RADIUS * (1 - severity * np.cos(np.pi / 2 * np.clip(x / (2 * RADIUS), -1, 1)) ** 2)


# The mesh is a disc of concentric rings, swept along the axis and scaled to the radius. Each
# prism is cut into three tetrahedra in the order of its vertex numbers, so that neighbours agree
# on the diagonal between them.


def vessel_mesh(comm: MPI.Comm, rings: int, slices: int, severity: float) -> mesh.Mesh:
    """A vessel along x whose cross-section has 6 ``rings`` sides and the area of the circle."""

    def build() -> tuple[Indices, Array]:
        circles = [k * np.exp(2j * np.pi * np.arange(6 * k) / (6 * k)) for k in range(1, rings + 1)]
        angle = 2 * np.pi / (6 * rings)
        disc = np.concatenate([[0], *circles]) / rings * np.sqrt(angle / np.sin(angle))
        triangles = np.sort(Delaunay(np.stack([disc.real, disc.imag], axis=1)).simplices)
        prisms = np.hstack([triangles, triangles + len(disc)])
        layer = prisms[:, [0, 1, 2, 3, 1, 2, 3, 4, 2, 3, 4, 5]].reshape(-1, 4)
        cells = layer + len(disc) * np.arange(slices)[:, None, None]
        s = np.linspace(-1, 1, slices + 1)[:, None]
        x = HALF_LENGTH * (s + s**3) / 2  # The slices are thinnest at the throat.
        across = radius(x, severity) * disc
        points = np.stack(np.broadcast_arrays(x, across.real, across.imag), axis=-1)
        return cells.reshape(-1, 4), points.reshape(-1, 3)

    return sc.distribute(comm, 3, build)


# A marker selects the facets all of whose vertices it accepts. That is awkward for the wall,
# which shares vertices with both ends, so the three parts get tags and names.

NAMES = {"inlet": 1, "outlet": 2, "wall": 3}


def boundary_tags(msh: mesh.Mesh) -> mesh.MeshTags:
    """The tags of ``NAMES`` on all boundary facets."""
    msh.topology.create_connectivity(2, 3)
    facets = mesh.exterior_facet_indices(msh.topology)
    x = mesh.compute_midpoints(msh, 2, facets)[:, 0] / HALF_LENGTH
    ends = [x < -1 + 1e-9, x > 1 - 1e-9]
    tags = np.select(ends, [NAMES["inlet"], NAMES["outlet"]], NAMES["wall"])
    return mesh.meshtags(msh, 2, facets, tags.astype(np.int32))


# The blood enters with a parabolic profile, and takes on its own, blunter one within about a
# radius. The wall has no condition, so it is a no-slip wall.


def solve(
    msh: mesh.Mesh, law: prs.CarreauYasuda | prs.Newtonian = BLOOD, monitor: bool = False
) -> prs.Solution:
    """The flow with the mean speed ``MEAN_SPEED`` at the inlet."""

    def parabola(x: Array) -> Array:
        speed = 2 * MEAN_SPEED * (1 - (x[1] ** 2 + x[2] ** 2) / RADIUS**2)
        return np.stack([speed, 0 * speed, 0 * speed])

    with prs.StokesProblem(
        msh,
        law,
        method="conforming",
        bcs=[prs.Velocity(parabola, on="inlet"), prs.Pressure(0.0, on="outlet")],
        facet_tags=boundary_tags(msh),
        names=NAMES,
        rtol=1e-5,  # Far below the error of these meshes.
        monitor=monitor,
    ) as problem:
        return problem.solve()


# The wall shear stress is a P1 field that is zero away from the wall. Each rank sums it over its
# own vertices of each slice, and only these sums travel.


def along_wall(stress: fem.Function) -> tuple[Array, Array]:
    """The x of each slice, and the mean size of the wall shear stress around it."""
    V = stress.function_space
    owned, comm = V.dofmap.index_map.size_local, V.mesh.comm
    size = np.linalg.norm(stress.x.array.reshape(-1, 3)[:owned], axis=1)
    x = np.round(V.tabulate_dof_coordinates()[:owned, 0] / RADIUS, 8)
    stations = np.unique(np.concatenate(comm.allgather(np.unique(x))))
    station = np.searchsorted(stations, x[size > 0])
    sums = comm.allreduce(np.bincount(station, size[size > 0], len(stations)))
    counts = comm.allreduce(np.bincount(station, minlength=len(stations)))
    return stations * RADIUS, sums / counts


def plot(solution: prs.Solution, severity: float, wall: tuple[Array, Array], path: Path) -> None:
    """Draw the speed in a plane through the axis, and below it the wall shear stress."""
    stations, stress = wall
    picture = sc.figure(8, 4.2)
    upper, lower = picture.subplots(2, sharex=True, height_ratios=[1, 1.6])
    solution.plot(axes=upper)
    upper.set(title=f"Blood through a {severity:.0%} stenosis, in m and m/s", xlabel="")
    lower.plot(stations, stress, "o-", color="firebrick", markersize=3)
    lower.set(xlabel="x (m)", ylabel="wall shear stress (Pa)", ylim=(0, 1.1 * stress.max()))
    lower.grid(alpha=0.3)
    sc.save(picture, path)


def main(argv: Sequence[str] | None = None) -> float:
    """Run the demo and return the peak of the wall shear stress in Pa."""
    parser = sc.command_line("stenosis", __doc__)
    add = parser.add_argument
    add("--severity", type=float, default=0.5, help="the fraction of the diameter that is lost")
    add("--rings", type=sc.count, default=4, help="cells from the axis to the wall")
    add("--slices", type=sc.count, default=28, help="cells along the vessel")
    args = sc.parse(parser, argv)
    if not 0 <= args.severity < 1:
        parser.error(f"--severity must be at least 0 and less than 1, not {args.severity}")

    msh = vessel_mesh(MPI.COMM_WORLD, args.rings, args.slices, args.severity)
    sc.say(f"Solving on {sc.cell_count(msh)} tetrahedra")
    solution = solve(msh, monitor=True)
    inflow, outflow = -solution.flux("inlet"), solution.flux("outlet")
    drop = -solution.force("inlet")[0] / (np.pi * RADIUS**2)
    stress = solution.wall_shear_stress("wall")
    wall = along_wall(stress)
    sc.say(f"Inflow {inflow:.6e} m³/s, outflow {outflow:.6e} m³/s, pressure drop {drop:.2f} Pa")
    sc.say(f"Wall shear stress up to {wall[1].max():.3f} Pa")
    solution.write(args.output / "stenosis.xdmf")
    with io.XDMFFile(msh.comm, args.output / "wall_shear_stress.xdmf", "w") as file:
        file.write_mesh(msh)
        file.write_function(stress)
    plot(solution, args.severity, wall, args.output / "stenosis.png")
    return float(wall[1].max())


if __name__ == "__main__":
    main()

# ## Result
#
# ![](../docs/images/stenosis.png)
#
# Halving the diameter raises the wall shear stress from 0.19 Pa to 1.10 Pa. A Newtonian fluid
# would see close to eight times; blood thins in the throat. The pressure drops by 8.95 Pa.
# docs/validation.md compares a straight pipe with Poiseuille's 4ηU/R.
