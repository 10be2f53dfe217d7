"""The README's example, with empty caches and again."""

import re
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from harness.launcher import ROOT, Bench, crashed, median, python
from harness.records import Job, Result
from harness.tables import seconds, table, verdict

#: The most seconds, from the start of mpirun to its end.
LIMITS = {"empty caches": 20, "second time": 3}


def _timed(folder: Path) -> Result:
    start = time.perf_counter()
    # Python keeps its bytecode, as it does by default.
    caches = {"XDG_CACHE_HOME": str(folder / "cache"), "PYTHONDONTWRITEBYTECODE": ""}
    process = python(["example.py"], 2, folder, caches)
    return crashed(process) if process.returncode else Result(time.perf_counter() - start)


def _twice(example: str) -> list[Result]:
    with tempfile.TemporaryDirectory() as name:
        Path(name, "example.py").write_text(example, encoding="utf-8")
        return [_timed(Path(name)) for _ in LIMITS]


def report(bench: Bench) -> Iterator[str]:
    readme = ROOT / "README.md"
    text = readme.read_text(encoding="utf-8") if readme.exists() else ""
    if not (block := re.search(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)):
        yield "Skipped: README.md has no Python example."
        return
    trials, rows = [_twice(block[1]) for _ in range(bench.repeat)], []
    for (name, limit), *runs in zip(LIMITS.items(), *trials, strict=True):
        run = median(runs)
        bench.used[Job("README", name, 0)] = run
        rows.append([name, seconds(run), f"≤ {limit}", verdict(run.seconds <= limit)])
    yield "The whole process on two ranks: imports, compilation, mesh, solve and output."
    yield table(["Run", "Seconds", "Target", "Outcome"], rows)
