"""A section's report, as Markdown and as JSON."""

import json
import math
import os
import platform
import time
from collections.abc import Sequence
from dataclasses import asdict
from importlib import metadata
from pathlib import Path

from harness.launcher import Bench

_DISTRIBUTIONS = ("prstokes-fenicsx", "dolfinx-solver-real", "fenics-dolfinx", "ngsolve")


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.machine())


def _conditions(bench: Bench) -> str:
    installed = {found.name.replace("_", "-"): found.version for found in metadata.distributions()}
    versions = ", ".join(f"{key} {installed[key]}" for key in _DISTRIBUTIONS if key in installed)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return (
        f"{time.strftime('%Y-%m-%d')}; {_processor()}, {os.cpu_count()} cores, {memory:.0f} GB; "
        f"{versions}; median of {bench.repeat}."
        + (" Quick sizes: the targets do not apply to them." if bench.quick else "")
    )


def _present(figures: dict[str, object]) -> dict[str, object]:
    """JSON has no NaN."""
    return {k: None if isinstance(v, float) and math.isnan(v) else v for k, v in figures.items()}


def save(bench: Bench, name: str, title: str, blocks: Sequence[str]) -> str:
    """Write ``name``.md and ``name``.json, and return the Markdown."""
    conditions = _conditions(bench)
    failures = [f"Failed: {job}. {run.failure}" for job, run in bench.used.items() if run.failure]
    text = "\n\n".join([f"## {title}", *blocks, *failures, conditions]) + "\n"
    runs = [{"job": asdict(job), "result": _present(asdict(r))} for job, r in bench.used.items()]
    record = json.dumps({"conditions": conditions, "runs": runs}, indent=1)
    (bench.output / f"{name}.md").write_text(text, encoding="utf-8")
    (bench.output / f"{name}.json").write_text(record + "\n", encoding="utf-8")
    return text
