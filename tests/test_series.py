"""Time series, read by VTK while they are being written."""

import numpy as np
import pytest
from dolfinx import fem

import prstokes_fenicsx as prs
from flows import WORLD, box, distance, on_first_rank
from viewers import read

pytestmark = pytest.mark.parallel

pytestmark = pytest.mark.timeout(120)

SUFFIXES = ["xdmf", "pvd"]


def shear(msh, rate):
    bcs = [prs.Velocity(lambda x: np.outer(np.eye(msh.topology.dim)[0], rate * x[1]))]
    return prs.StokesProblem(msh, prs.Newtonian(1.0), method="conforming", bcs=bcs).solve()


def summary(frames):
    """Time, cells, volume and shear rate of each frame, whose velocity is checked."""
    for frame in frames:
        expected = np.outer(frame.shear_rate[0] * frame.points[:, 1], [1, 0, 0])
        assert distance(frame.velocity, expected) < 1e-6
    return np.array([(f.time, len(f.cells), f.volume, f.shear_rate.mean()) for f in frames])


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (3, 2)])
def test_the_mesh_moves_and_changes(dim, degree, shared_path):
    msh, coarse, fine = box(dim, 2), *{2: (16, 36), 3: (48, 162)}[dim]
    solutions = [shear(msh, 1.0), shear(msh, 2.0)]
    msh.geometry.x[:, 1] *= 1.5
    solutions += [shear(msh, 3.0), shear(box(dim, 3), 4.0)]
    times = [None, 1e-9, 1 / 3, fem.Constant(msh, 3e7)]
    expected = [(0, coarse, 1, 1), (1e-9, coarse, 1, 2), (1 / 3, coarse, 1.5, 3), (3e7, fine, 1, 4)]
    paths = [shared_path / "new" / f"my run 1.5.{suffix}" for suffix in SUFFIXES]
    with prs.Series(paths[0], degree) as first, prs.Series(str(paths[1]), degree) as second:
        for count, (solution, time) in enumerate(zip(solutions, times, strict=True), 1):
            first.write(solution, time)
            second.write(solution, time)
            for frames in read(*paths) if dim == 2 or count == len(times) else ():
                np.testing.assert_allclose(summary(frames), expected[:count], rtol=1e-6)
                assert frames[-1].cells.shape[1] == {1: 3, 2: 10}[degree]
    sizes = [file.stat().st_size for file in sorted(shared_path.rglob("*.h5"))]
    assert sizes[1] < sizes[0] == sizes[2]  # The mesh is stored when it changes.


def test_a_failed_frame_leaves_the_series_whole(shared_path, monkeypatch):
    def full_disk(*arguments, **options):
        raise OSError("No space left on device")

    paths = [shared_path / f"run.{suffix}" for suffix in SUFFIXES]
    coarse, fine = shear(box(2, 2), 1.0), shear(box(2, 3), 2.0)
    for path in paths:
        series = prs.Series(path)
        series.write(coarse, 2.0)
        with monkeypatch.context() as patch:
            patch.setattr("pathlib.Path.write_text", full_disk)
            with pytest.raises(OSError, match=f"{path.name}: No space"):
                series.write(fine, 1.0)
        series.write(fine, 1.0)
    for frames in read(*paths):
        np.testing.assert_allclose(summary(frames), [(1, 36, 1, 2), (2, 16, 1, 1)], rtol=1e-6)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_new_series_replaces_only_an_earlier_one(suffix, shared_path):
    solution, path = shear(box(2, 2), 1.0), shared_path / f"run.{suffix}"
    folder = shared_path / f"run.{suffix}.frames"
    for times in ([0, 1, 2], [5]):
        with prs.Series(path) as series:
            for time in times:
                series.write(solution, time)
    assert {file.stem[-6:] for file in folder.iterdir()} == {"000000"}

    on_first_rank((folder / "notes.txt").write_text, "kept")
    with pytest.raises(FileExistsError, match="is not an earlier result"):
        prs.Series(path).write(solution)
    assert (folder / "notes.txt").read_text() == "kept"
    assert [frame.time for frame in read(path)[0]] == [5]


def test_bad_arguments(shared_path):
    for name in ("run.bp", "run"):
        with pytest.raises(ValueError, match="suffix must be one of .*xdmf.*pvd"):
            prs.Series(shared_path / name)
    with pytest.raises(ValueError, match="degree"):
        prs.Series(shared_path / "run.pvd", degree=3)
    solution, series = shear(box(2, 2), 1.0), prs.Series(shared_path / "run.pvd")
    series.write(solution)
    with pytest.raises(ValueError, match="already has a frame at time 0"):
        series.write(solution)
    with pytest.raises(ValueError, match="finite"):
        series.write(solution, np.nan if WORLD.rank == WORLD.size - 1 else 1.0)
    with pytest.raises(TypeError, match="must be a number"):
        series.write(solution, "noon")
    with pytest.raises(TypeError, match="takes a Solution"):
        series.write(solution.u)
