"""What `make docker` asks of each engine. A script that records its arguments stands in for it."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from flows import WORLD

pytestmark = pytest.mark.skipif(WORLD.size > 1, reason="runs its own processes")

ENGINE = """#!/bin/sh
echo "$* BUILDKIT=$DOCKER_BUILDKIT" >> calls
case $1 in
    info) printf '%s\\n' "$INFO" ;;
    build | buildx) exit $BUILD_STATUS ;;
esac
"""
DOCKER = "Server:\n Security Options:\n  seccomp\n{}  cgroupns\n Name: rootless-lab"
PODMAN = (
    "host:\n  rootlessNetworkCmd: pasta\n  security:\n    rootless: {}\n    selinuxEnabled: true"
)


def run(folder, engine, info, command, build_status=0):
    """The result of a shell command, and the last arguments of each of the engine's commands."""
    shutil.copytree(Path(__file__).parent.parent / "docker", folder / "docker")
    (folder / "bin").mkdir()
    (folder / "bin" / engine).write_text(ENGINE)
    (folder / "bin" / engine).chmod(0o755)
    environment = {
        "PATH": f"{folder / 'bin'}:{os.environ['PATH']}",
        "ENGINE": engine,
        "INFO": info,
        "BUILD_STATUS": str(build_status),
    }
    result = subprocess.run(
        ["bash", "-euc", command], cwd=folder, env=environment, capture_output=True, text=True
    )
    return result, {line.split()[0]: line for line in (folder / "calls").read_text().splitlines()}


@pytest.mark.parametrize(
    ("engine", "info", "rootless"),
    [
        ("docker", DOCKER.format(""), False),
        ("docker", DOCKER.format("  rootless\n"), True),
        ("docker", PODMAN.format("true"), True),
        ("podman", PODMAN.format("true"), True),
        ("podman", PODMAN.format("false"), False),
    ],
    ids=["docker", "rootless docker", "podman named docker", "rootless podman", "podman"],
)
def test_the_results_can_be_written(engine, info, rootless, tmp_path):
    result, calls = run(tmp_path, engine, info, "bash docker/run python script.py")
    assert result.returncode == 0, result.stderr
    assert "--platform linux/amd64" in calls["build"] and "BUILDKIT=1" in calls["build"]
    assert "--platform linux/amd64 prstokes python script.py" in calls["run"]
    assert f"--volume={tmp_path}/results/docker:/results:z " in calls["run"]
    owner = (tmp_path / "results" / "docker").stat().st_uid
    user = calls["run"].partition("--user=")[2].partition(":")[0] or "1000"
    assert int(user) == (0 if rootless else owner) and "keep-id" not in calls["run"]


def test_a_build_without_buildkit_says_so(tmp_path):
    result, calls = run(tmp_path, "docker", DOCKER.format(""), "bash docker/run", build_status=1)
    assert result.returncode == 1 and "needs BuildKit" in result.stderr and "run" not in calls


def test_a_folder_that_is_only_read_keeps_its_labels(tmp_path):
    command = "source docker/engine.sh; run_image image --volume=/source:/source:ro true"
    _, calls = run(tmp_path, "podman", PODMAN.format("true"), command)
    assert ":ro --userns=keep-id --security-opt label=disable image true" in calls["run"]
