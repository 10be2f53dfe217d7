"""The benchmarks compare like with like. Nothing here is timed."""

import json
import math

import pytest

from contenders import ours, phases, plain_dolfinx, tuned_dolfinx
from harness import launcher, reports
from harness.records import Job, Result
from sections import targets


@pytest.mark.study
def test_conforming_and_taylor_hood_converge_alike_to_the_smooth_solution():
    for solve, solver in [
        (ours.solve, "conforming"),
        (plain_dolfinx.solve, "dolfinx-th"),
        (tuned_dolfinx.solve, "tuned-th"),
    ]:
        coarse, fine = (solve(Job(solver, "smooth", n)).error for n in (4, 8))
        assert math.log2(coarse / fine) == pytest.approx(2, abs=0.1)
        assert fine == pytest.approx(6.3e-3, rel=0.03)


@pytest.mark.study
def test_only_taylor_hood_suffers_from_the_jump_in_the_pressure():
    robust = ours.solve(Job("conforming", "jump", 8))
    assert 20 * robust.error < plain_dolfinx.solve(Job("dolfinx-th", "jump", 8)).error


@pytest.mark.study
@pytest.mark.parametrize(
    ("method", "baseline", "case", "n", "r", "tolerance"),
    [
        ("gradient", "dolfinx-cr", "cavity", 12, 1.5, 0.01),
        ("gradient", "dolfinx-cr", "cavity", 12, 2.0, 0.01),
        ("gradient", "dolfinx-cr", "cavity3d", 4, 1.5, 0.05),
        ("conforming", "dolfinx-th", "cavity", 12, 1.5, 0.01),
    ],
)
def test_the_baselines_solve_our_cavity(method, baseline, case, n, r, tolerance):
    """They differ a little even on the same space: we take facet means of the lid's speed."""
    expected = plain_dolfinx.solve(Job(baseline, case, n, r))
    result = ours.solve(Job(method, case, n, r))
    assert result.norm == pytest.approx(expected.norm, rel=tolerance)
    assert result.unknowns == expected.unknowns or method == "conforming"


@pytest.mark.study
@pytest.mark.parametrize("case", ["solcx", "stretched", "thin"])
def test_both_preconditioners_solve_the_same_hard_case(case):
    direct, multigrid = (
        ours.solve(Job("conforming", case, 6, preconditioner=name)) for name in ("cholesky", "amg")
    )
    assert (direct.preconditioner, multigrid.preconditioner) == ("cholesky", "amg")
    assert multigrid.norm == pytest.approx(direct.norm, rel=1e-5)


def test_the_profile_finds_every_phase():
    """It knows the solver's functions by name, so a renamed one would empty its phase."""
    spent = ours.solve(Job("conforming", "smooth", 4, purpose="profile")).phases
    assert all(spent[phase] != 0 for phase in phases.PHASES)


@pytest.mark.parametrize(
    ("result", "met"),
    [
        (Result(seconds=1.0, megabytes=1.0, error=1e-5), 7),
        (Result(seconds=5.0, megabytes=1.0, error=1e-5), 2),
        (Result(seconds=1.0, megabytes=3.0, error=1e-5), 5),
        (Result(seconds=1.0, megabytes=1.0, error=1e-3), 4),
        (Result(failure="It diverged."), 0),
    ],
)
def test_a_target_needs_time_memory_and_error(monkeypatch, tmp_path, result, met):
    baseline = Result(seconds=12.0, megabytes=2.0, error=1e-5)
    monkeypatch.setattr(launcher, "has_ngsolve", lambda: True)
    monkeypatch.setattr(launcher, "_launch", lambda j: result if j.library == "ours" else baseline)
    bench = launcher.Bench(tmp_path)
    text = reports.save(bench, "targets", "Targets", list(targets.report(bench)))
    rows = [row for row in text.splitlines() if "faster" in row]
    assert sum(row.endswith("| met |") for row in rows) == met
    assert len(json.loads((tmp_path / "targets.json").read_text())["runs"]) == len(bench.used)


def test_ngsolve_is_skipped_where_it_is_missing(monkeypatch, tmp_path):
    monkeypatch.setattr(launcher, "has_ngsolve", lambda: False)
    monkeypatch.setattr(launcher, "_launch", lambda job: Result(1.0, 1.0, error=1e-5))
    bench = launcher.Bench(tmp_path)
    assert "skipped: no NGSolve" in next(targets.report(bench))
    assert all(job.library != "ngsolve" for job in bench.used)


def test_rivals_take_turns_on_a_machine_that_slows_down(monkeypatch, tmp_path):
    slowness = iter([1.0, 1.0, 2.0, 2.0, 4.0, 4.0])
    monkeypatch.setattr(launcher, "_launch", lambda job: Result(job.n * next(slowness)))
    jobs = (Job("gradient", "cavity", n) for n in (1, 3))
    assert [run.seconds for run in launcher.Bench(tmp_path, repeat=3).compare(*jobs)] == [2, 6]


def test_one_failed_repeat_fails_the_measurement(monkeypatch, tmp_path):
    runs = iter([Result(1.0), Result(2.0), Result(failure="It diverged.")])
    monkeypatch.setattr(launcher, "_launch", lambda job: next(runs))
    assert launcher.Bench(tmp_path, repeat=3).measure(Job("gradient", "cavity", 4)).failure
