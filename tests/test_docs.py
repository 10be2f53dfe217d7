"""The manual's code runs, its links lead somewhere, and it names the whole interface."""

import inspect
import re
from pathlib import Path

import pytest

import mesh_files
import prstokes_fenicsx as prs
from flows import on_first_rank, peak

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


def code(name):
    return "".join(re.findall(r"^```python\n(.*?)^```", text(name), re.DOTALL | re.MULTILINE))


@pytest.mark.parametrize("name", [name for name in PAGES if code(name) and name != "tutorial.md"])
def test_code_runs(name, shared_path, monkeypatch):
    channel = mesh_files.box(2)
    channel.names |= {(1, 1): "inlet", (1, 2): "outlet"}
    on_first_rank((shared_path / "channel.msh").write_bytes, mesh_files.gmsh_bytes(channel))
    monkeypatch.chdir(shared_path)
    names = {}
    exec(compile(code(name), name, "exec"), names)
    assert peak(names["solution"].u if "solution" in names else names["load"]) > 1e-3


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text(name)):
        path = PAGES[name].parent / (target or name)
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", text(path.name), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_interface_is_documented():
    manual = "".join(map(text, PAGES))
    members = [name for name in vars(prs.Solution) if not name.startswith("_")]
    for name in [*prs.__all__, *members, *inspect.signature(prs.StokesProblem).parameters]:
        assert re.search(rf"[`( ]{name}[`(,]", manual), name
