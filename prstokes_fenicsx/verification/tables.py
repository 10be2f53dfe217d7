"""Rows of a convergence study as text and as CSV."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

from prstokes_fenicsx.verification.cases import CASES
from prstokes_fenicsx.verification.study import Row

#: The rows of each case, method and r, by level.
Study = dict[tuple[str, str, float], list[Row]]

_FORMATS = {
    "r": "g",
    "velocity_error": ".6e",
    "pressure_error": ".6e",
    "velocity_eoc": ".3f",
    "pressure_eoc": ".3f",
    "seconds": ".2f",
}


def _text(value: object, spec: str) -> str:
    return "" if value is None else format(value, spec)


def table(series: Sequence[Row]) -> str:
    """The errors and orders of one case, method and r, above the predicted orders."""
    name, method, r = series[0][:3]
    rates, layout = CASES[name].rates(method, r), "{:>9} {:>7} {:>15} {:>6} {:>15} {:>6}".format
    lines = [
        layout(
            row.level,
            row.cells,
            f"{row.velocity_error:.4e}",
            _text(row.velocity_eoc, ".3f"),
            f"{row.pressure_error:.4e}",
            _text(row.pressure_eoc, ".3f"),
        ).rstrip()
        for row in series
    ]
    return "\n".join(
        [
            f"{CASES[name].title}, {method}, r = {r:g}",
            layout("level", "cells", "velocity error", "EOC", "pressure error", "EOC"),
            *lines,
            layout("predicted", "", "", f"{rates.velocity:.3f}", "", f"{rates.pressure:.3f}"),
        ]
    )


def write_csv(path: Path, rows: Iterable[Row]) -> None:
    """Write ``rows`` under a header. Call it on one rank."""
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(Row._fields)
        writer.writerows(
            [_text(value, _FORMATS.get(key, "")) for key, value in row._asdict().items()]
            for row in rows
        )
