"""The three output formats, read back by other programs, and writes that fail."""

import importlib.util
import subprocess
import sys
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest

import prstokes_fenicsx as prs
from flows import WORLD, box, distance, on_first_rank, serial_environment
from prstokes_fenicsx.io import fields

pytestmark = pytest.mark.timeout(60)

NAMES = ["velocity", "pressure", "viscosity", "shear_rate"]
SUFFIXES = ["xdmf", "pvd", "bp"]

#: ADIOS2's wheel runs in a process of its own, away from the copy inside DOLFINx.
READ_BP = """
import sys, adios2, numpy
with adios2.FileReader(sys.argv[1]) as file:
    blocks = range(len(file.all_blocks_info("geometry")[0]))
    read = lambda name: numpy.concatenate([file.read(name, block_id=b) for b in blocks])
    numpy.savez(sys.argv[2], **{name: read(name) for name in sys.argv[3:]})
"""


def shear(dim=2, method="symmetric", rate=4.0):
    """u = (rate y, 0) under gravity, with η = 3/√rate."""
    bcs = [prs.Velocity(lambda x: np.outer(np.eye(dim)[0], rate * x[1]))]
    f = None if method == "standard" else -np.eye(dim)[1]
    return prs.StokesProblem(box(dim, 3), prs.PowerLaw(3, 0.5), method=method, f=f, bcs=bcs).solve()


def read_xdmf(path):
    root = ElementTree.parse(path).getroot()
    items = {node.get("Name"): node.find("DataItem") for node in root.iter("Attribute")}
    items["geometry"] = root.find(".//Geometry/DataItem")
    data = {}
    for name, item in items.items():
        file, table = item.text.split(":")
        with h5py.File(path.with_name(file)) as tables:
            data[name] = tables[table][()]
    return data


def read_pvd(path):
    index = path.with_name(ElementTree.parse(path).find(".//DataSet").get("file"))
    pieces = [path.with_name(p.get("Source")) for p in ElementTree.parse(index).iter("Piece")]
    queries = {name: f".//DataArray[@Name='{name}']" for name in NAMES}
    queries["geometry"] = ".//Points/DataArray"
    data = {}
    for name, query in queries.items():
        arrays = [ElementTree.parse(piece).find(query) for piece in pieces]
        values = np.array(" ".join(array.text or "" for array in arrays).split(), dtype=float)
        data[name] = values.reshape(-1, int(arrays[0].get("NumberOfComponents", 1)))
    return data


def read_bp(path):
    if importlib.util.find_spec("adios2") is None:
        pytest.skip("the reader of .bp files is not installed")
    arrays = path.with_suffix(".npz")
    command = [sys.executable, "-c", READ_BP, path, arrays, "geometry", *NAMES]
    on_first_rank(lambda: subprocess.run(command, check=True, env=serial_environment()).returncode)
    return dict(np.load(arrays))


def read(path):
    return {".xdmf": read_xdmf, ".pvd": read_pvd, ".bp": read_bp}[path.suffix](path)


@pytest.mark.parametrize(("dim", "method"), [(2, "gradient"), (2, "conforming"), (3, "symmetric")])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_files_read_back(suffix, dim, method, shared_path):
    solution, path = shear(dim, method), shared_path / "new" / "földer" / f"my flow.{suffix}"
    solution.write(str(path))
    data = read(path)
    expected = np.outer(4 * data["geometry"][:, 1], np.eye(data["velocity"].shape[1])[0])
    assert distance(data["velocity"], expected) < 1e-7
    assert distance(data["viscosity"], 1.5) < 1e-6
    assert distance(data["shear_rate"], 4.0) < 1e-6
    highest = WORLD.allreduce([solution.p.x.array.max(initial=0)])
    assert data["pressure"].max() == pytest.approx(max(highest)) and max(highest) > 0.4
    assert not [file for file in path.parent.iterdir() if file.name.startswith(".")]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_only_a_whole_result_replaces_an_earlier_one(suffix, shared_path, monkeypatch):
    path, writer = shared_path / f"flow.{suffix}", fields._WRITERS[f".{suffix}"]
    shear(rate=9.0).write(path)

    def full_disk(comm, *arguments):
        writer(comm, *arguments)
        if comm.rank == comm.size - 1:
            raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setitem(fields._WRITERS, path.suffix, full_disk)
        with pytest.raises(OSError, match=f"flow.{suffix}: No space"):
            shear().write(path)
    assert distance(read(path)["shear_rate"], 9.0) < 1e-6
    shear().write(path)
    assert distance(read(path)["shear_rate"], 4.0) < 1e-6


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_unwritable_paths(suffix, shared_path):
    solution, taken = shear(), shared_path / f"taken.{suffix}"

    def obstacles():
        (shared_path / "file").write_text("kept")
        taken.mkdir()
        (taken / "thesis.tex").write_text("kept")

    on_first_rank(obstacles)
    for path in (shared_path / "file" / f"flow.{suffix}", taken):
        with pytest.raises(OSError, match=f"Cannot write .*{path.name}"):
            solution.write(path)
    assert (taken / "thesis.tex").read_text() == "kept"
    assert sorted(file.name for file in shared_path.iterdir()) == ["file", taken.name]


def test_unknown_suffix(shared_path):
    with pytest.raises(ValueError, match="suffix.*xdmf"):
        shear().write(shared_path / "flow.vtk")
