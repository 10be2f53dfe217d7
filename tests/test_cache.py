"""The compilation cache: shared between jobs, read-only, damaged, or out of reach."""

import errno
import fcntl
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time

from mpi4py import MPI

import dolfinx.jit
import ffcx.codegeneration.jit
import numpy as np
import pytest
import ufl
from dolfinx import fem

import prstokes_fenicsx as prs
from flows import WORLD, box, on_first_rank, serial_environment
from prstokes_fenicsx._base import jit

pytestmark = pytest.mark.timeout(120)


@pytest.fixture
def use_cache(monkeypatch):
    def use(folder):
        monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (folder, ""))

    return use


def moment(msh):
    """∫ x, compiled through the cache."""
    form = jit.compile_form(msh.comm, ufl.SpatialCoordinate(msh)[0] * ufl.dx)
    return msh.comm.allreduce(fem.assemble_scalar(form))


def answer(folder):
    """42, from a C library that this process has not loaded yet."""
    source = folder / "answer.c"
    on_first_rank(source.write_text, "int answer(void) { return ANSWER; }")
    jit._library.cache_clear()
    return jit.compile_library(WORLD, source, ANSWER=42).answer()


@pytest.mark.parallel
def test_a_warm_cache_is_only_read(shared_path, use_cache, recwarn):
    cache, msh = shared_path / "cache", box(2, 2)
    use_cache(cache)

    def listing():
        return {path: path.stat().st_mtime_ns for path in cache.rglob("*")}

    def protect(mode):
        """Root may write all the same, which the listing then shows."""
        for path in list(cache.rglob("lock")):
            path.unlink()
        for path in listing():
            path.chmod(mode)
        return listing()

    moment(msh), answer(shared_path)
    before = on_first_rank(protect, 0o555)
    assert (moment(msh), answer(shared_path)) == (pytest.approx(0.5), 42)
    assert listing() == before and not recwarn
    on_first_rank(protect, 0o755)


@pytest.mark.parallel
def test_a_cache_that_cannot_be_written(shared_path, use_cache, recwarn, monkeypatch):
    on_first_rank((shared_path / "file").touch)
    use_cache(shared_path / "file" / "cache")
    assert (moment(box(2, 2)), answer(shared_path)) == (pytest.approx(0.5), 42)
    advice = [warning for warning in recwarn if "Set XDG_CACHE_HOME" in str(warning.message)]
    assert WORLD.allreduce(len(advice)) == 1

    use_cache(shared_path / "file" / "other")
    monkeypatch.setattr(tempfile, "tempdir", str(shared_path / "file"))
    with pytest.raises(OSError, match="Cannot compile in .*other.*XDG_CACHE_HOME or TMPDIR"):
        moment(box(2, 2))


@pytest.mark.skipif(WORLD.size > 1, reason="two serial jobs")
def test_two_jobs_without_locks(tmp_path, use_cache, monkeypatch):
    """A second job compiles the same form from start to end, while the first is at work on it."""
    msh, results, compile_objects = box(2, 2), [], ffcx.codegeneration.jit._compile_objects

    def no_locks(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    def interrupted(*arguments, **options):
        monkeypatch.setattr("ffcx.codegeneration.jit._compile_objects", compile_objects)
        sources = list(tmp_path.rglob("*.c"))
        results.append(moment(msh))
        assert sources and all(source.exists() for source in sources)
        return compile_objects(*arguments, **options)

    use_cache(tmp_path)
    monkeypatch.setattr(fcntl, "flock", no_locks)
    monkeypatch.setattr("ffcx.codegeneration.jit._compile_objects", interrupted)
    assert [moment(msh), moment(msh), *results] == pytest.approx([0.5] * 3)
    assert len(list(tmp_path.rglob("*.so"))) == 1


@pytest.mark.parallel
def test_a_purged_file_is_made_again(shared_path, use_cache):
    msh = box(2, 2)
    use_cache(shared_path)
    moment(msh)
    old, recent = jit._cache() / "draft-old", jit._cache() / "draft-recent"

    def age():
        next(shared_path.rglob("*.so")).unlink()
        old.mkdir(), recent.mkdir()
        os.utime(old, (0, 0))

    on_first_rank(age)
    assert moment(msh) == pytest.approx(0.5) and any(shared_path.rglob("*.so"))
    assert recent.exists() and not old.exists()


#: What a purge, a crash of the machine or a full disk leaves of a file's bytes.
DAMAGES = {
    "missing": None,
    "empty": lambda data: b"",
    "no header": lambda data: data[:20],
    "cut short": lambda data: data[: len(data) // 4],
    "zeros": lambda data: bytes(len(data)),
    "ends in zeros": lambda data: data[:4096].ljust(len(data), b"\0"),
}


@pytest.fixture(scope="module")
def warm_cache(tmp_path_factory):
    """A cache of this rank's own, with one form and one library."""
    folder = tmp_path_factory.mktemp("warm")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (folder, ""))
        moment(box(2, 2, MPI.COMM_SELF))
        (folder / "answer.c").write_text("int answer(void) { return ANSWER; }")
        jit.compile_library(MPI.COMM_SELF, folder / "answer.c", ANSWER=42)
    return folder


@pytest.mark.parallel
@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@pytest.mark.parametrize(
    ("pattern", "damage", "node"),
    [
        ("*.so", "missing", -1),
        ("*.so", "empty", 0),
        ("*.so", "cut short", -1),
        ("*.cached", "missing", -1),
        *(
            pytest.param(pattern, damage, -1, marks=pytest.mark.study)
            for pattern, damage in [
                ("*.so", "no header"),
                ("*.so", "zeros"),
                ("*.so", "ends in zeros"),
                ("*.c", "missing"),
                ("*.c", "empty"),
            ]
        ),
    ],
)
def test_a_damaged_cache_on_one_node(pattern, damage, node, warm_cache, shared_path, use_cache):
    """Each rank stands for a node: through a descriptor, one path leads each to its own folder."""
    own = shared_path / f"node{WORLD.rank}"
    cache = shutil.copytree(warm_cache, own / shared_path.name)  # A path that no loader has seen.
    files = list(cache.glob(f"prstokes/*/{pattern}"))
    assert files
    for file in files if WORLD.rank == node % WORLD.size else []:
        if DAMAGES[damage] is None:
            file.unlink()
        else:
            file.write_bytes(DAMAGES[damage](file.read_bytes()))
    opened = os.open(own, os.O_RDONLY)
    descriptor = fcntl.fcntl(opened, fcntl.F_DUPFD, 200)
    try:
        assert WORLD.allgather(descriptor) == [descriptor] * WORLD.size
        use_cache(f"/proc/self/fd/{descriptor}/{cache.name}")
        assert moment(box(2, 2)) == pytest.approx(0.5)
    finally:
        os.close(opened), os.close(descriptor)
    use_cache(cache)  # The kernels' compiler is a process that lacks the descriptor.
    assert answer(shared_path) == 42
    assert all(jit._is_sound(file) for file in files)


def test_points_that_print_alike_are_told_apart():
    msh = box(2, 2)
    x, cell = ufl.SpatialCoordinate(msh), np.zeros(1, dtype=np.int32)
    at = [np.array([[1 / 3 + shift, 1 / 3]]) for shift in (0, 1e-9)]
    a, b = (jit.compile_expression(WORLD, x, points).eval(msh, cell) for points in at)
    assert 1e-10 < np.abs(a - b).max() < 1e-9


def test_new_values_compile_nothing(monkeypatch):
    msh = box(2, 2)
    K = fem.Function(fem.functionspace(msh, ("P", 1)))

    def dissipation(law):
        s = prs.StokesProblem(
            msh, law, method="symmetric", f=lambda x: x[1::-1] ** 2 * [[1], [0]]
        ).solve()
        return (s.viscosity * s.shear_rate**2 * s.dx).signature()

    def recorded(*inputs):
        names.add(name := entry_name(*inputs))
        return name

    names, entry_name = set(), jit._entry_name
    monkeypatch.setattr(jit, "_entry_name", recorded)
    K.x.array[:] = 1.0
    first = [dissipation(prs.RLaplace(1.5)), dissipation(prs.PowerLaw(K, 0.5))]
    known = names.copy()
    K.x.array[:] = 2.0
    assert [dissipation(prs.RLaplace(3, 0.1)), dissipation(prs.PowerLaw(K, 1.5))] == first
    assert known and names == known


SCRIPT = """
from mpi4py import MPI
from dolfinx import fem, mesh
import prstokes_fenicsx as prs
msh = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
eta = fem.Function(fem.functionspace(msh, ("DG", 0)))
eta.x.array[:] = 3.0
bcs = [prs.Velocity(lambda x: (x[1], 0))]
solution = prs.StokesProblem(msh, prs.Newtonian(eta), method="gradient", bcs=bcs).solve()
print(solution.force(lambda x: x[1] < 1e-9)[0])
"""


@pytest.mark.skipif(WORLD.size > 1, reason="runs its own processes")
def test_a_killed_compilation_does_not_break_the_next_run(tmp_path):
    """The first run dies inside the kernels' compiler, and the second inside FFCx."""
    start = {
        "args": [sys.executable, "-c", SCRIPT],
        "env": serial_environment(XDG_CACHE_HOME=str(tmp_path)),
    }
    for sign in ("viscous_*/lock", "libffcx_*.c"):
        with subprocess.Popen(**start, start_new_session=True) as run:
            while not list(tmp_path.rglob(sign)):
                assert run.poll() is None
                time.sleep(0.005)
            os.killpg(run.pid, signal.SIGKILL)
    assert not list(tmp_path.rglob("*.cached"))
    assert float(subprocess.check_output(**start)) == pytest.approx(3.0)
