"""A glacier flowline with Glen's law and Weertman sliding."""

# # A glacier flowline
#
# ## Equations
#
# Ice creeps under its own weight, and softens where it is sheared (Glen's law, n = 3):
#
#     -div (2 η Du) + ∇p = ρg,    div u = 0,    η = ½ A^(-1/n) (γ̇/2)^(1/n-1).
#
# The surface is free of stress. The ice is frozen to the bed, or slides over it against the drag
# C |u|^(1/n-1) u (Weertman's law).
#
# ## Why this method
#
# Nearly all of the weight is carried by the pressure, and only the small part that the slope of
# the surface leaves over drives the flow. A pressure-robust method keeps the error of the first
# out of the second. A free surface needs the physical traction, so the symmetric gradient.
#
# The viscosity is infinite where the ice is not sheared. The solver needs no regularisation for
# that, and no scaling: in seconds η is about 1e13 Pa s and u about 1e-6 m/s, and the default
# settings give the same flow as in years.
#
# ## Code

import codecs
import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import prstokes_fenicsx as prs
import scaffolding as sc
from scaffolding import Array

RATE_FACTOR = 1e-16  # Pa⁻³ a⁻¹
GLEN_EXPONENT = 3
WEIGHT = 910 * 9.81  # ρg in Pa/m
FRICTION = 6e4  # Pa (a/m)^(1/3)
YEAR = {"years": 1.0, "seconds": 31556926.0}  # The length of a year in each unit of time


class Profile(NamedTuple):
    """Heights in metres at increasing x, joined by straight lines."""

    x: Array
    bed: Array
    surface: Array


def valley_glacier() -> Profile:
    """A glacier 4 km long that flows over a rock step, and thins to nothing at both ends."""
    s = np.linspace(0, 1, 161)
    surface = 3000 - 560 * s - 60 * s**6 - 25 * np.tanh(8 * (s - 0.55))
    thickness = 640 * s * (1 - s) * (1 - 0.4 * np.exp(-(((s - 0.55) / 0.09) ** 2)))
    return Profile(4000 * s, surface - thickness, surface)


# A profile can also come from a text file with the columns x, bed and surface. It may have a
# header, comments after #, and further columns.


def _rows(path: Path) -> Array:
    """The line number, x, bed and surface of each row of a table."""
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    if "\0" in text:
        raise ValueError("it is not a text file; save it as CSV in UTF-8")
    rows, columns = [], [0, 1, 2]
    for number, whole in enumerate(text.replace("−", "-").splitlines(), 1):
        # A spreadsheet's #N/A or #REF! is a bad value, and does not start a comment.
        line = re.split(r"#(?!N/A|[A-Z/0]+[!?])", whole)[0].rstrip()
        separator = next((mark for mark in ";\t," if line.strip().count(mark) >= 2), None)
        if separator is None:
            fields = [field.strip('"') for field in line.split()]
        else:
            fields = [field.strip() for field in next(csv.reader([line], delimiter=separator))]
        if not any(fields):
            continue
        if not rows and sum(bool(re.match(r"[-+]?\.?\d", field)) for field in fields) < 2:
            names = [re.split(r"[\W_]", field.lower())[0] for field in fields if field[:1] != "("]
            if set(names) >= set(Profile._fields):
                columns = [names.index(name) for name in Profile._fields]
            continue
        try:
            rows.append([number, *(float(fields[column]) for column in columns)])
        except (ValueError, IndexError):
            raise ValueError(
                f"line {number} needs three numbers (x, bed, surface) with decimal points and no "
                f"thousands separators, but reads {whole.strip()[:60]!r}"
            ) from None
    return np.array(rows).reshape(-1, 4)


def _checked(rows: Array) -> Profile:
    """The profile of a table, without the bare ground before and after the ice."""
    if len(rows) < 2:
        raise ValueError("it needs at least two rows with the columns x, bed and surface")
    line, x, bed, surface = (rows[::-1] if rows[0, 1] > rows[-1, 1] else rows).T
    for wrong, fault in [
        (~np.isfinite([x, bed, surface]).all(axis=0), "a value is not finite"),
        (np.append(False, x[1:] <= x[:-1]), "x is repeated or out of order"),
        (surface < bed, "the surface is below the bed; the columns are x, bed, surface"),
    ]:
        if wrong.any():
            raise ValueError(f"on line {line[wrong][0]:.0f}, {fault}")
    ice = np.flatnonzero(surface > bed)
    if len(ice) == 0:
        raise ValueError("the surface equals the bed everywhere, so there is no ice")
    if (gaps := ice[:-1][np.diff(ice) > 1]).size:
        raise ValueError(
            f"the thickness is zero on line {line[gaps[0] + 1]:.0f}, between two bodies of ice; "
            "give each its own file"
        )
    kept = slice(max(ice[0] - 1, 0), ice[-1] + 2)
    return Profile(x[kept], bed[kept], surface[kept])


def read_profile(path: Path, comm: MPI.Comm) -> Profile:
    """Read a profile on one rank for all. A bad file raises ``ValueError`` on all of them."""
    result: Profile | str | None = None
    if comm.rank == 0:
        try:
            result = _checked(_rows(path))
        except (OSError, ValueError, csv.Error) as error:
            result = f"Cannot use the profile {path}: {getattr(error, 'strerror', error)}."
    result = comm.bcast(result)
    if not isinstance(result, Profile):
        raise ValueError(result)
    return result


# The mesh has the same number of layers everywhere, and a column of vertices at every point of
# the profile. Where the thickness is zero, the layers meet in one vertex.


def glacier_mesh(comm: MPI.Comm, profile: Profile, columns: int, layers: int) -> mesh.Mesh:
    """A mesh with at least ``columns`` columns of cells."""
    parts = np.ceil(np.diff(profile.x) / np.ptp(profile.x) * columns * (1 - 1e-9))
    knots = np.append(0, np.cumsum(parts))
    x, bed, surface = (np.interp(np.arange(knots[-1] + 1), knots, values) for values in profile)
    z = bed + np.linspace(0, 1, layers + 1)[:, None] * (surface - bed)
    block = np.stack(np.broadcast_arrays(x, z), axis=-1)
    return sc.distribute(comm, 2, lambda: sc.triangulate([block]))


# The unit of time enters through A and C alone. If the profile is cut off where it still has
# thickness, the higher end is taken for an ice divide and the lower for a free cliff.


def solve(
    msh: mesh.Mesh,
    profile: Profile,
    friction: float | None = FRICTION,
    unit: str = "years",
    ends: Sequence[prs.Velocity | prs.Traction | prs.Slip] | None = None,
    monitor: bool = False,
) -> prs.Solution:
    """The flow in metres per ``unit``. ``friction`` is C in years, or ``None`` for a frozen bed."""
    n, year, gap = GLEN_EXPONENT, YEAR[unit], 1e-9 * np.ptp(profile.x)

    def on_bed(x: Array) -> Array:
        return x[1] < np.interp(x[0], profile.x, profile.bed) + gap

    def on_surface(x: Array) -> Array:
        return x[1] > np.interp(x[0], profile.x, profile.surface) - gap

    if ends is None:
        ends = []
        head, snout = (0, -1) if profile.surface[0] >= profile.surface[-1] else (-1, 0)
        if profile.surface[head] > profile.bed[head] + gap:
            ends.append(prs.Slip(on=lambda x: abs(x[0] - profile.x[head]) < gap))
        if profile.surface[snout] > profile.bed[snout] + gap:
            ends.append(prs.Traction((0.0, 0.0), on=lambda x: abs(x[0] - profile.x[snout]) < gap))
    bcs = [prs.Traction((0.0, 0.0), on=on_surface), *ends]
    if friction is not None:
        bcs.append(prs.Slip(on=on_bed, friction=friction * year ** (1 / n), exponent=1 / n))
    law = prs.Glen(A=RATE_FACTOR / year, n=n)
    with prs.StokesProblem(
        msh, law, method="conforming", f=(0.0, -WEIGHT), bcs=bcs, monitor=monitor
    ) as problem:
        return problem.solve()


def section(solution: prs.Solution, profile: Profile, heights: Array) -> tuple[Array, Array]:
    """Points at fractions ``heights`` of the thickness, and the velocity at them."""
    x = np.union1d(profile.x, np.linspace(profile.x[0], profile.x[-1], 1001))
    bed, surface = np.interp(x, profile.x, profile.bed), np.interp(x, profile.x, profile.surface)
    points = np.stack(np.broadcast_arrays(x, bed + heights[:, None] * (surface - bed)), axis=-1)
    return points, solution.eval(points.reshape(-1, 2)).reshape(points.shape)


def largest_surface_speed(solution: prs.Solution, profile: Profile) -> float:
    """The largest horizontal speed on the surface, in the solution's own units."""
    return float(np.abs(section(solution, profile, np.ones(1))[1][..., 0]).max())


def plot(solution: prs.Solution, profile: Profile, unit: str, path: Path) -> None:
    """Draw the speed in the ice, and below it the horizontal velocity of surface and base."""
    picture = sc.figure(8, 5.9)
    upper, lower = picture.subplots(2, sharex=True, height_ratios=[2, 1])
    solution.plot(axes=upper)
    upper.set_title(f"Glacier flowline, in metres and {unit}", loc="left")
    upper.set(xlabel="", ylabel="height (m)")
    points, u = section(solution, profile, np.array([1.0, 0.0]))
    lower.plot(points[0, :, 0], YEAR[unit] * u[..., 0].T, label=["surface", "base"])
    lower.set(xlabel="x (m)", ylabel="horizontal velocity (m/a)")
    lower.legend(frameon=False)
    lower.grid(alpha=0.3)
    sc.save(picture, path)


def main(argv: Sequence[str] | None = None) -> float:
    """Run the demo and return the largest horizontal surface speed in m/a."""
    parser = sc.command_line("glacier", __doc__)
    add, bed = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("--profile", type=Path, help="a text file with the columns x, bed, surface in metres")
    add("--columns", type=sc.count, default=160, help="least number of cells along the flow")
    add("--layers", type=sc.count, default=10, help="cells through the thickness")
    add("--unit", choices=list(YEAR), default="years", help="the unit of time to solve in")
    bed("--friction", type=sc.positive, default=FRICTION, help="Weertman's C in Pa (a/m)^(1/3)")
    bed("--no-slip", action="store_true", help="freeze the ice to the bed")
    args = sc.parse(parser, argv)

    comm = MPI.COMM_WORLD
    try:
        profile = read_profile(args.profile, comm) if args.profile else valley_glacier()
    except ValueError as error:
        parser.error(str(error))
    msh = glacier_mesh(comm, profile, args.columns, args.layers)
    length, thickness = np.ptp(profile.x), np.max(profile.surface - profile.bed)
    sc.say(f"The glacier is {length:g} m long and up to {thickness:g} m thick")
    sc.say(f"Solving in {args.unit} on {sc.cell_count(msh)} triangles")
    friction = None if args.no_slip else args.friction
    solution = solve(msh, profile, friction, args.unit, monitor=True)
    speed = largest_surface_speed(solution, profile) * YEAR[args.unit]
    sc.say(f"Largest horizontal surface speed {speed:.6f} m/a")
    solution.write(args.output / "glacier.xdmf")
    plot(solution, profile, args.unit, args.output / "glacier.png")
    return speed


if __name__ == "__main__":
    main()

# ## Result
#
# ![](../docs/images/glacier.png)
#
# The surface moves at up to 58.48 m/a, just above the rock step, and close to half of that is
# sliding. `--unit seconds` prints the same digits. The output file is in the unit of the solve.
#
# With `--no-slip` and the profile of the Haut Glacier d'Arolla, this is experiment E1 of the
# ISMIP-HOM benchmark; docs/validation.md has the result.
