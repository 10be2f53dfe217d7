"""Ten times the unknowns, with multigrid."""

from collections.abc import Iterator

from harness.launcher import Bench
from harness.records import Job
from harness.tables import details, table, times, verdict

TIME_LIMIT, MEMORY_LIMIT = 15, 11

#: The meshes with about 0.5 and 5 million unknowns.
_SIZES = {"cavity": (177, 560), "cavity3d": (23, 49)}
#: The same for "conforming", with 0.2 and 2 million unknowns of ice, and 0.09 and 0.9 of blood.
_CONFORMING_SIZES = {"ice-80": (20, 64), "vessel": (38, 80)}
_QUICK_SIZES = {"cavity": (12, 38), "cavity3d": (3, 7), "ice-80": (2, 6), "vessel": (10, 30)}


def report(bench: Bench) -> Iterator[str]:
    rows = []
    for method in bench.scaling_methods:
        sizes = _CONFORMING_SIZES if method == "conforming" else _SIZES
        for case in sizes:
            pair = (_QUICK_SIZES if bench.quick else sizes)[case]
            small, large = bench.compare(
                *(Job(method, case, n, preconditioner="amg") for n in pair)
            )
            growth = large.unknowns / small.unknowns
            time = 10 / growth * large.seconds / small.seconds
            memory = 10 / growth * large.megabytes / small.megabytes
            outcome = verdict(time <= TIME_LIMIT, memory <= MEMORY_LIMIT)
            rows.append([case, f'"{method}"', *map(times, (growth, time, memory)), outcome])
    yield "The ratios of time and memory are scaled to exactly ten times the unknowns."
    limits = [f"Time (≤ {TIME_LIMIT}×)", f"Memory (≤ {MEMORY_LIMIT}×)"]
    yield table(["Case", "Method", "Unknowns", *limits, "Outcome"], rows)
    yield details(bench.used)
