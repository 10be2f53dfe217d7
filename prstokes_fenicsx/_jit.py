"""Run-time compilation, with a cache that survives a killed process."""

from __future__ import annotations

import ctypes
import fcntl
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem, jit

from prstokes_fenicsx._parallel import on_all_ranks
from prstokes_fenicsx._types import Expr, Reals


def _cache() -> Path:
    folder = Path(jit.get_options()["cache_dir"]) / "prstokes"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Hold a lock that the system releases if the process dies."""
    with path.open("a") as file:
        with suppress(OSError):  # Some cluster file systems have no locks.
            fcntl.flock(file, fcntl.LOCK_EX)
        yield


def compile_expression(comm: MPI.Comm, expression: Expr, points: Reals) -> fem.Expression:
    """Compile ``expression`` at reference ``points`` with FFCx.

    FFCx takes a source file without its ``.cached`` mark for a compilation under way, and waits
    for it in vain if that process was killed. Under the lock, such a file can only be stale.
    """
    with ExitStack() as stack:
        with on_all_ranks(comm):
            folder = _cache()
            if comm.rank == 0:
                stack.enter_context(_locked(folder / "ffcx.lock"))
                for source in folder.glob("libffcx_*.c"):
                    if not source.with_suffix(".c.cached").exists():
                        source.unlink(missing_ok=True)
        return fem.Expression(expression, points, comm=comm, jit_options={"cache_dir": folder})


@functools.cache
def _processor() -> str:
    """Identify the instruction set, since nodes of different kinds may share one cache."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.machine()


def _compiler() -> list[str]:
    for name in (os.environ.get("CC"), sysconfig.get_config_var("CC"), "cc"):
        if name and shutil.which(shlex.split(name)[0]):
            return shlex.split(name)
    raise RuntimeError("No C compiler was found. Install gcc or clang, or name one in CC.")


def _build(source: Path, flags: tuple[str, ...], target: Path) -> None:
    """Compile beside ``target`` and rename, so that no one sees half a library."""
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        library = Path(folder) / target.name
        command = [*_compiler(), *flags, str(source), "-o", str(library)]
        for tuning in (["-march=native"], []):
            result = subprocess.run(command + tuning, capture_output=True, text=True, check=False)
            if result.returncode == 0:
                library.replace(target)
                return
    raise RuntimeError(f"{shlex.join(command)} failed:\n{result.stderr}")


@functools.cache
def _library(source: Path, flags: tuple[str, ...]) -> ctypes.CDLL:
    key = hashlib.sha256(repr((source.read_text(), flags, _processor())).encode()).hexdigest()
    target = _cache() / f"{source.stem}_{key[:24]}.so"
    if not target.exists():
        with _locked(target.with_suffix(".lock")):
            if not target.exists():
                _build(source, flags, target)
    return ctypes.CDLL(str(target))


def compile_library(comm: MPI.Comm, source: Path, **macros: object) -> ctypes.CDLL:
    """Load the C file ``source``, compiled for this processor with ``macros`` defined."""
    flags = ("-O3", "-std=gnu11", "-shared", "-fPIC", *(f"-D{k}={v}" for k, v in macros.items()))
    with on_all_ranks(comm):
        library = _library(source, flags)
    return library
