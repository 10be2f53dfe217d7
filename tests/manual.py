"""The pages of the manual, their code, and the demos' command lines."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


def code(name):
    return "".join(re.findall(r"^```python\n(.*?)^```", text(name), re.DOTALL | re.MULTILINE))


def run(demo, folder, arguments):
    """The result of a demo's command line, which must also leave its picture."""
    result = demo.main([*arguments.split(), "--output", str(folder)])
    picture = folder / f"{demo.__name__.removeprefix('demo_')}.png"
    assert picture.read_bytes().startswith(b"\x89PNG")
    return result
