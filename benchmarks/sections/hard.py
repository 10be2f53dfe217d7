"""Viscosity jumps and stretched cells, with the defaults."""

from collections.abc import Iterator

from harness.launcher import Bench
from harness.records import METHODS, Job
from harness.tables import details, verdict

_SIZES, _QUICK_SIZES = (100,), (10,)


def report(bench: Bench) -> Iterator[str]:
    for case, r in [("solcx", 2.0), ("stretched", 1.5), ("thin", 1.5)]:
        for n in _QUICK_SIZES if bench.quick else _SIZES:
            for method in METHODS:
                bench.measure(Job(method, case, n, r))
    yield (
        "In solcx the viscosity jumps by 1e6 along mesh faces. The other two are cavities with "
        "cells stretched 100:1: the unit square, and one of depth 1/100. The preconditioner is "
        "that of the last step."
    )
    yield details(bench.used)
    yield f"All converge: {verdict(*(not run.failure for run in bench.used.values()))}."
