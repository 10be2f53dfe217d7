"""States that are saved, loaded on other ranks, and gone on from."""

import json
import re
import shutil
import zlib
from functools import cache
from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np
import pytest
from dolfinx import fem, mesh

import prstokes_fenicsx as prs
from flows import (
    METHODS,
    WORLD,
    box,
    conforming,
    distance,
    moved,
    on_first_rank,
    plane,
    probes,
    rotation,
    tagged_box,
)
from prstokes_fenicsx.io.restart import container
from prstokes_fenicsx.meshes.cells import is_periodic

pytestmark = pytest.mark.parallel

VERSION_1, VERSION_2 = (Path(__file__).parent / "data" / f"state_version_{k}.h5" for k in (1, 2))
NAMES = {"entrée": 1, "outlet": 2, "walls": (3, 4)}

#: On three ranks, those of one pair and the single one are each a group that saves a state.
PART = WORLD.Split(WORLD.rank // 2)


def channel(msh, tags, method):
    """A thinning fluid with inertia, and its driving pressure."""
    drop = fem.Constant(msh, 5.0)
    bcs = [prs.Pressure(drop, "entrée"), prs.Pressure(0.0, "outlet")]
    bcs += [prs.Velocity(lambda x: np.eye(msh.geometry.dim)[:, :1] * x[0] * (1 - x[0]), on=4)]
    options = {"facet_tags": tags, "names": NAMES, "density": 1.0, "rtol": 1e-11}
    law = prs.CarreauYasuda(1.0, 0.5, 0.5, 0.7)
    return prs.StokesProblem(msh, law, method=method, bcs=bcs, **options), drop


def run(problem, drop, flow, steps, stretch=1.0):
    for dt in steps:
        drop.value = 5 * np.cos(3 * (flow.time + dt))
        flow.mesh.geometry.x[:, 1] *= stretch
        flow = problem.step(flow, dt)
    return flow


def own_file(folder):
    return folder / f"state{WORLD.rank // 2}.h5"


def assert_same_flow(a, b, tolerance, points=None):
    points = probes(a.mesh.geometry.dim) if points is None else points
    assert a.time == b.time
    for quantity in ("velocity", "pressure"):
        assert distance(a.eval(points, quantity), b.eval(points, quantity)) < tolerance


def tagged_places(msh, tags):
    """The midpoint and tag of every tagged entity, ghosts included, from all ranks."""
    msh.topology.create_connectivity(tags.dim, msh.topology.dim)
    rows = np.c_[mesh.compute_midpoints(msh, tags.dim, tags.indices).round(9), tags.values]
    return set(map(tuple, np.vstack(msh.comm.allgather(rows)).tolist()))


@cache
def small_flow():
    return prs.StokesProblem(
        box(2, 1), prs.Newtonian(1.0), method="conforming", f=lambda x: [x[1], 0]
    ).solve()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("counts", [(2, 1), (2, 1, 1)], ids=["2D", "3D"])
def test_a_run_goes_on_as_if_unbroken_on_other_ranks(counts, method, shared_path):
    """The step after the very short one needs all three levels, each with its own coordinates."""
    problem, drop = channel(*tagged_box(len(counts), counts, comm=PART, ghosts=False), method)
    stopped = run(problem, drop, problem.solve(), [0.1, 0.001], stretch=1.01)
    unbroken = run(problem, drop, stopped, [0.1], stretch=1.01)
    stopped.save(own_file(shared_path))  # The mesh has moved on since.
    WORLD.barrier()
    for comm in [WORLD] if WORLD.size == 1 else [WORLD, MPI.COMM_SELF]:
        state = prs.load(shared_path / "state0.h5", comm)
        assert_same_flow(state, stopped, 1e-13 if own_file(shared_path).stem == "state0" else 1e-9)
        problem, drop = channel(state.mesh, state.facet_tags, method)
        assert_same_flow(run(problem, drop, state, [0.1], stretch=1.01), unbroken, 1e-9)


@pytest.mark.filterwarnings("ignore:.*locks on the thin cells")
@pytest.mark.parametrize("method", METHODS)
def test_a_solve_from_a_thin_slab_of_ice_takes_two_steps_at_most(method, shared_path):
    frame = rotation(3) @ np.diag([2e4, 2e4, 1e3])

    def problem(msh):
        weight = tuple(frame @ [0.004, 0, -9])
        lid = prs.Traction((0, 0, 0), lambda x: np.linalg.solve(frame, x)[2] > 1 - 1e-9)
        return prs.StokesProblem(msh, prs.Glen(3e-24, 3), method=method, f=weight, bcs=[lid])

    msh = moved(box(3, (2, 1, 1), PART), frame)
    solution = problem(msh).solve()
    solution.save(own_file(shared_path))
    WORLD.barrier()
    state = prs.load(shared_path / "state0.h5", WORLD)
    again = problem(state.mesh).solve(initial=state)
    assert len(again.history) <= 2 < len(solution.history)
    assert_same_flow(again, solution, 1e-6, probes(3) @ frame.T)


def test_a_state_starts_a_solve_on_a_mesh_that_was_built_again(shared_path):
    solution = channel(*tagged_box(2, 2), "conforming")[0].solve()
    solution.save(shared_path / "state.h5")
    state = prs.load(shared_path / "state.h5", WORLD)
    again = channel(*tagged_box(2, 2), "conforming")[0].solve(initial=state)
    assert len(again.history) <= 2 < len(solution.history)
    assert_same_flow(again, solution, 1e-9)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_periodic_run_goes_on(dim, shared_path):
    def problem(where):
        options = {"facet_tags": where.facet_tags, "density": 1.0, "rtol": 1e-11}
        options["f"] = lambda x: np.cos(2 * np.pi * x[:dim][::-1]) + 1
        bcs = [prs.Slip(2 * dim)]
        return prs.StokesProblem(where.mesh, law, method="conforming", bcs=bcs, **options)

    law, (msh, tags) = prs.Newtonian(0.1), tagged_box(dim, [3] * (dim - 1) + [1], comm=PART)
    first = problem(joined := prs.periodic_mesh(msh, np.eye(dim)[:-1], tags))
    stopped = first.step(first.step(None, 0.1), 0.1)
    stopped.save(own_file(shared_path))
    WORLD.barrier()
    state = prs.load(shared_path / "state0.h5", WORLD)
    assert is_periodic(state.mesh)
    assert set(WORLD.allreduce(state.facet_tags.values.tolist())) == set(
        PART.allreduce(joined.facet_tags.values.tolist())
    )
    assert_same_flow(problem(state).step(state, 0.1), first.step(stopped, 0.1), 1e-9)


@pytest.mark.parametrize("dim", [2, 3])
def test_tags_and_names_are_kept(dim, shared_path):
    """Interior facets too, and tags that only their owners hold, and zero and negative ones."""

    def tags_of(msh, entity_dim, ghosts):
        msh.topology.create_connectivity(entity_dim, dim)
        index_map = msh.topology.index_map(entity_dim)
        entities = np.arange(index_map.size_local + ghosts * index_map.num_ghosts, dtype=np.int32)
        x = mesh.compute_midpoints(msh, entity_dim, entities)
        values = np.floor(x @ [7.1, 13.3, 5.7] - 4.05).astype(np.int32)
        return mesh.meshtags(msh, entity_dim, entities[values != 3], values[values != 3])

    msh = box(dim, 2)
    options = {"facet_tags": tags_of(msh, dim - 1, False), "names": {**NAMES, "one": np.int32(7)}}
    solution = prs.StokesProblem(msh, prs.Newtonian(1.0), method="gradient", **options).solve()
    solution.save(shared_path / "new" / "tagged", cell_tags=tags_of(msh, dim, False))
    state = prs.load(str(shared_path / "new" / "tagged"), WORLD)
    assert state.names == options["names"]
    for tags in (state.facet_tags, state.cell_tags):
        expected = tags_of(state.mesh, tags.dim, True)
        assert tags.values.dtype == np.int32
        assert np.array_equal([tags.indices, tags.values], [expected.indices, expected.values])
    with pytest.raises(ValueError, match="cell_tags belong to another mesh"):
        solution.save(shared_path / "other.h5", cell_tags=state.cell_tags)


def test_a_state_has_no_more_than_it_was_given(shared_path):
    """With two cells, a third rank has none."""
    msh = mesh.create_unit_square(WORLD, 1, 1)
    stream = prs.Velocity((1.0, 2.0))
    problem = prs.StokesProblem(msh, prs.Newtonian(1.0), method="symmetric", bcs=[stream])
    problem.solve().save(shared_path / "state.h5")
    state = prs.load(shared_path / "state.h5", WORLD)
    assert (state.facet_tags, state.cell_tags, state.names, state.time) == (None, None, {}, 0)
    assert np.allclose(state.eval([[0.3, 0.6], [2, 0]]), [[1, 2], [np.nan] * 2], equal_nan=True)
    with pytest.raises(ValueError, match="only 'velocity' and 'pressure'"):
        state.eval([[0.5, 0.5]], "viscosity")
    assert state.fields == {}


def test_the_file_of_version_1_opens_and_goes_on():
    """Never write this file anew: every release has to read it as it is.

    It holds u = (t² z (1 - z), 0, 0) at t = 0.2, 0.3 and 0.5 in the unit cube, periodic in x and y.
    "conforming" has that flow exactly, and only a step of second order keeps it so.
    """
    state, points = prs.load(VERSION_1, WORLD), probes(3)
    profile = np.outer(points[:, 2] * (1 - points[:, 2]), [1, 0, 0])
    assert (state.time, state.names) == (0.5, {"bed": 5, "walls": (5, 6)})
    assert distance(state.eval(points), 0.25 * profile) < 1e-9
    assert distance(state.eval(points, "pressure"), 3 * (0.5 - points[:, 2])) < 1e-9
    assert {(x[2] > 0.5, x[3]) for x in tagged_places(state.mesh, state.cell_tags)} == {
        (False, 1),
        (True, 2),
    }
    solution = prs.StokesProblem(
        state.mesh,
        prs.Newtonian(1.0),
        method="conforming",
        f=lambda x: [2 * x[2] * (1 - x[2]) + 2, 0, -3],
        facet_tags=state.facet_tags,
        names=state.names,
        density=1.0,
    ).step(state, 0.5)
    assert distance(solution.eval(points), profile) < 1e-8
    assert solution.force("bed")[0] == pytest.approx(1.0)


def test_the_file_of_version_2_opens_and_goes_on():
    """Never write this file anew: every release has to read it as it is.

    A piston at x = t² pushes fluid of density one out of the unit square, and has reached t = 0.3.
    Markers have placed its conditions. The fields are T = x³ + y and w = (x, -y), at that time.
    """
    state = prs.load(VERSION_2, WORLD)
    assert (state.time, list(state.fields)) == (pytest.approx(0.3), ["T", "w"])
    for field, formula in zip(
        state.fields.values(),
        (lambda x: x[0] ** 3 + x[1], lambda x: x[:2] * [[1], [-1]]),
        strict=True,
    ):
        expected = fem.Function(field.function_space)
        expected.interpolate(formula)
        assert np.allclose(field.x.array, expected.x.array, rtol=0, atol=1e-13)

    def problem(piston):
        walls = prs.Slip([plane(1, 0), plane(1, 1)])
        bcs = [prs.Velocity("mesh", piston), prs.Pressure(0, plane(0, 1)), walls]
        return conforming(state.mesh, prs.Newtonian(1.0), bcs=bcs, density=1)

    whole, half = problem(plane(0, 0.09)), problem(lambda x: (x[0] < 0.1) & (x[1] < 0.6))
    x = state.mesh.geometry.x
    x[:, 0] = 1 - (1 - x[:, 0]) * (1 - 0.4**2) / (1 - 0.3**2)
    assert whole.step(state, 0.1).eval([[0.5, 0.5]], "pressure")[0] == pytest.approx(1.0)
    with pytest.raises(UserWarning, match=r"facets of bcs\[0\] \(Velocity\) differ"):
        half.step(state, 0.1)


@pytest.mark.parametrize("path", [VERSION_1, VERSION_2], ids=["1", "2"])
def test_the_manual_describes_the_file(path):
    manual = (Path(__file__).parent.parent / "docs" / "restarts.md").read_text(encoding="utf-8")
    with path.open("rb") as stream, h5py.File(stream) as file:
        header = json.loads(file["header"][()])
        for name, listed in header["tables"].items():
            assert f"`{re.sub('/[0-9]', '/K', name)}`" in manual
            words = file[name][:].ravel().view("<u8").tolist()
            expected = sum((2 * i + 1) * (w ^ w >> 32) for i, w in enumerate(words)) % 2**64
            assert int(listed["checksum"], 16) == expected
    assert all(f"`{key}`" in manual for key in header)


def cut(length):
    return lambda path: path.write_bytes(path.read_bytes()[:length])


def edited(change):
    def edit(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return edit


def change_a_value(file):
    file["levels/0/velocity"][-1, 0] += 1e-9


def raise_the_degree(file):
    text = json.dumps({**json.loads(file.pop("header")[()]), "degree": 9}).encode()
    file["header"] = np.bytes_(text)
    file["header"].attrs["crc32"] = zlib.crc32(text)


def change_the_time(file):
    file["header"][()] = np.bytes_(file["header"][()].replace(b'"time": 0.5', b'"time": 0.7'))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (Path.unlink, "does not exist"),
        (cut(0), "is empty"),
        *((cut(length), "is truncated") for length in (5, 40, 2000, -1)),
        (lambda path: path.write_text("$MeshFormat"), "not a saved state, nor any HDF5"),
        (edited(lambda file: file.attrs.pop("format")), "an HDF5 file, but not a saved state"),
        (edited(lambda file: file.attrs.modify("version", 3)), "version 3 .* newer"),
        (edited(change_a_value), "damaged: the table levels/0/velocity"),
        (edited(raise_the_degree), "degree = 9, which needs a later release"),
        (edited(change_the_time), "damaged: the header"),
        (edited(lambda file: file.pop("mesh/facet_tags")), "damaged"),
    ],
)
def test_a_bad_file_gets_an_error_that_says_which(spoil, message, shared_path):
    path = on_first_rank(shutil.copyfile, VERSION_1, shared_path / "state.h5")
    on_first_rank(spoil, path)
    with pytest.raises(ValueError, match=f"Cannot read .*state.h5: .*{message}"):
        prs.load(path, WORLD)


def test_a_state_and_a_file_for_paraview_never_replace_each_other(shared_path):
    solution = small_flow()
    solution.write(shared_path / "first.xdmf")
    with pytest.raises(FileExistsError, match="other data than a saved state"):
        solution.save(shared_path / "first.h5")
    solution.save(shared_path / "second.h5")
    with pytest.raises(FileExistsError):
        solution.write(shared_path / "second.xdmf")


def test_the_checksum_notices_a_lost_block_of_round_numbers():
    """Such reals end in some fifty zero bits, and a plain sum of 2¹³ of them would vanish."""
    ones = np.ones((2**13, 1))
    assert container.checksum(WORLD, ones) != container.checksum(WORLD, 0 * ones)
