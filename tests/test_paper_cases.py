"""The paper's test cases against the values of an independent implementation."""

import csv
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from prstokes_fenicsx.verification.cases import CASES
from prstokes_fenicsx.verification.cut import left_fractions, line_rule
from prstokes_fenicsx.verification.study import Row, converge, final_orders

with (Path(__file__).parent / "data" / "paper_cases.csv").open() as file:
    REFERENCE = {
        (row["case"], row["method"], float(row["r"]), int(row["level"])): row
        for row in csv.DictReader(file)
    }


def margin(case, method):
    """How far quadrature moves the errors. The true load of "power" is singular at the origin."""
    if case == "jump":
        return 0.002
    return 0.1 if method == "standard" else 0.02


@pytest.mark.parametrize("r", [1.5, 2.0, 3.0])
@pytest.mark.parametrize("method", ["gradient", "symmetric", "standard", "conforming"])
@pytest.mark.parametrize("case", ["power", "jump"])
def test_errors_match_the_reference(case, method, r):
    coarse, fine = converge(MPI.COMM_WORLD, case, method, r, [2, 3])
    allowed = margin(case, method)
    for row in (coarse, fine):
        wanted = REFERENCE[row[:4]]
        assert row.cells == 4 ** (row.level + 1)
        assert row.velocity_error == pytest.approx(float(wanted["velocity_error"]), rel=allowed)
        assert row.pressure_error == pytest.approx(float(wanted["pressure_error"]), rel=allowed)
    assert coarse.velocity_eoc is None
    assert fine.velocity_eoc == pytest.approx(float(wanted["velocity_eoc"]), abs=0.01)
    assert fine.pressure_eoc == pytest.approx(float(wanted["pressure_eoc"]), abs=0.01)


def test_predicted_rates_are_near_the_finest_reference_orders():
    finest = [key[:3] for key in REFERENCE if key[3] == 6]
    assert len(finest) == 24
    for case, method, r in finest:
        row = REFERENCE[case, method, r, 6]
        found = float(row["velocity_eoc"]), float(row["pressure_eoc"])
        # The solution of "power" is barely smooth enough, so its orders rise slowly.
        lag = 0.11 if case == "power" else 0.05
        assert CASES[case].rates(method, r) == pytest.approx(found, abs=lag)


def test_final_orders_span_two_refinements():
    errors = [(9.0, 9.0), (1.0, 1.0), (0.9, 0.3), (0.5, 0.25)]
    rows = [Row("jump", "standard", 2, k, *e, None, None, 0, 0, 0) for k, e in enumerate(errors)]
    assert final_orders(rows) == pytest.approx((0.5, 1.0))
    assert final_orders(rows[:2]) == pytest.approx((np.log2(9),) * 2)


@pytest.mark.parametrize(
    ("position", "expected"),
    [
        (-1.0, [0, 0, 0]),
        (0.0, [0, 0, 0]),
        (0.25, [7 / 16, 1 / 16, 1 / 8]),
        (0.5, [3 / 4, 1 / 4, 1 / 2]),
        (0.75, [15 / 16, 9 / 16, 7 / 8]),
        (1.0, [1, 1, 1]),
    ],
)
def test_left_fractions(position, expected):
    corners = [[[0, 0], [1, 0], [0, 1]], [[1, 1], [0, 0], [1, 0]], [[1, 0], [0.5, 2], [0, 0]]]
    assert left_fractions(np.array(corners), position) == pytest.approx(expected, abs=1e-15)


@pytest.mark.parametrize("n", [1, 2, 8])
def test_line_rule_is_exact_across_edges(n):
    points, weights = line_rule(n, 2 / 3)
    s, t = (points * n % 1).T
    # The line passes 1/3 of a square from a side, so a third of it lies in the triangle there.
    assert weights @ (np.abs(t - 0.5) < np.abs(s - 0.5)) == pytest.approx(1 / 3, abs=1e-14)
    assert weights @ t**3 == pytest.approx(1 / 4, abs=1e-14)
    assert np.all(points[:, 0] == 2 / 3)
