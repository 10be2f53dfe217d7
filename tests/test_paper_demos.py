"""The demos of the paper's study, of pressure robustness and of the 3D cavity, at small sizes."""

import csv
import re

from mpi4py import MPI

import numpy as np
import pytest

plt = pytest.importorskip("matplotlib.pyplot")

import demo_cavity3d  # noqa: E402
import demo_paper  # noqa: E402
import demo_pressure_robustness  # noqa: E402

comm = MPI.COMM_WORLD
DEMOS = [demo_paper, demo_pressure_robustness, demo_cavity3d]


def is_drawn(path):
    """Whether the picture has colour, which axes and labels alone have not."""
    comm.barrier()
    return (np.ptp(plt.imread(path)[..., :3], axis=-1) > 0.2).sum() > 200


def test_paper_demo_finds_the_rates_of_test_case_2(shared_path, capsys):
    options = [
        "--levels",
        "4",
        "--cases",
        "jump",
        "--methods",
        "gradient",
        "standard",
        "--r",
        "1.5",
    ]
    study = demo_paper.main([*options, "--output", str(shared_path / "new")])
    printed = comm.bcast(capsys.readouterr().out)
    rates = dict(re.findall(r"Measured (\w+) smoothing: +([\d.]+)", printed))
    assert float(rates["with"]) == pytest.approx(1, abs=0.06)
    assert float(rates["without"]) == pytest.approx(0.5, abs=0.04)

    for quantity in ("velocity", "pressure"):
        path = shared_path / "new" / f"eoc_jump_{quantity}.png"
        assert is_drawn(path)
        assert str(path) in printed
    with (shared_path / "new" / "errors.csv").open() as file:
        written = [float(row["velocity_error"]) for row in csv.DictReader(file)]
    errors = [row.velocity_error for series in study.values() for row in series]
    assert len(written) == 6
    assert written == pytest.approx(errors, rel=1e-6)

    figure = demo_paper.eoc_figure(study, "jump", "velocity")
    plt.close(figure)
    for ax, series, rate in zip(figure.axes, study.values(), [1, 0.5], strict=True):
        measured, predicted = ax.lines
        assert list(measured.get_ydata()) == [row.velocity_eoc for row in series[1:]]
        assert list(predicted.get_ydata()) == [rate, rate]


@pytest.mark.study
def test_only_the_standard_method_feels_a_gradient(shared_path, monkeypatch):
    monkeypatch.setattr(demo_pressure_robustness, "STRENGTHS", (0.0, 1e1, 1e5, 1e6))
    monkeypatch.setattr(demo_pressure_robustness, "DRAWN", (0.0, 1e6))
    sweeps = demo_pressure_robustness.main(["--n", "3", "--output", str(shared_path)])
    changes = {method: demo_pressure_robustness.changes(sweeps[method]) for method in sweeps}
    assert changes["standard"][1e1] > 1
    # Once the gradient dominates, the error grows like λ^(1/(r-1)).
    assert changes["standard"][1e6] / changes["standard"][1e5] == pytest.approx(100, rel=1e-3)
    for method in ("gradient", "symmetric", "conforming"):
        assert max(changes[method].values()) < 1e-6
    assert is_drawn(shared_path / "pressure_robustness.png")


@pytest.mark.study
def test_thinning_slows_the_return_flow_of_the_cavity(shared_path):
    solutions = demo_cavity3d.main(["--n", "4", "--output", str(shared_path)])
    z = np.linspace(0, 1, 41)
    thinning, newtonian = (demo_cavity3d.sample(solutions[m], 0.5, 0.5, z)[:, 0] for m in (0.5, 1))
    assert thinning[[0, -1]] == pytest.approx([0, 1], abs=1e-12)
    assert newtonian.min() < thinning.min() < -0.1
    assert is_drawn(shared_path / "cavity3d.png")
    assert 'Name="velocity"' in (shared_path / "cavity3d.xdmf").read_text()


def test_streamlines_go_once_round_a_rigid_rotation():
    x, y, z = np.meshgrid(*[np.linspace(0, 1, 3)] * 3, indexing="ij")
    volume = np.stack([z - 0.5, 0 * y, 0.5 - x], axis=-1)
    segments, speeds = demo_cavity3d.streamlines(volume, np.array([[0.5, 0.5, 0.2]]))
    assert speeds == pytest.approx(0.3, rel=1e-3)
    length = np.linalg.norm(np.diff(segments, axis=1), axis=-1).sum()
    assert length == pytest.approx(2 * np.pi * 0.3, rel=0.01)


@pytest.mark.parametrize("demo", DEMOS)
def test_petsc_options_are_no_unknown_arguments(demo):
    options = ["-prstokes_ksp_monitor", "-prstokes_ksp_max_it", "50", "--output", "here"]
    assert demo.parse(options).output.name == "here"


@pytest.mark.parametrize("demo", DEMOS)
@pytest.mark.parametrize(
    "words", ["--outptu x", "--out x", "stray", "-ksp_monitor", "-prstokes_ksp_monitor --outptu"]
)
def test_misspelt_options_are_errors(demo, words, capsys):
    with pytest.raises(SystemExit, match="2"):
        demo.parse(words.split())
    assert "unrecognized argument" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("demo", "flag", "value"),
    [
        (demo_paper, "--levels", "0"),
        (demo_paper, "--r", "1"),
        (demo_pressure_robustness, "--n", "0"),
        (demo_pressure_robustness, "--r", "nan"),
        (demo_cavity3d, "--n", "0"),
        (demo_cavity3d, "--index", "0"),
    ],
)
def test_values_out_of_range_are_errors(demo, flag, value, capsys):
    with pytest.raises(SystemExit, match="2"):
        demo.parse([flag, value])
    assert f"{flag} must be" in capsys.readouterr().err
