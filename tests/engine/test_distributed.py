"""Real gloo processes on loopback. ranks.py holds their assertions."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest


def launch(scenario, size, folder):
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    logs = [folder / f"rank-{rank}.log" for rank in range(size)]
    children = []
    for rank, log in enumerate(logs):
        command = [
            sys.executable,
            Path(__file__).parents[1] / "support" / "ranks.py",
            scenario,
            str(rank),
            str(size),
            folder,
        ]
        with log.open("w") as stream:
            children.append(
                subprocess.Popen(
                    command, stdout=stream, stderr=stream, env={**os.environ, **loopback}
                )
            )
    try:
        return [child.wait(timeout=200) for child in children], "\n".join(
            log.read_text() for log in logs
        )
    finally:
        for child in children:
            child.kill()


@pytest.mark.parametrize(
    ("scenario", "size"),
    [("library", 2), pytest.param("library", 3, marks=pytest.mark.slow), ("callback", 2)],
)
@pytest.mark.slow
def test_every_rank_passes(scenario, size, tmp_path):
    statuses, output = launch(scenario, size, tmp_path)
    assert statuses == [0] * size and output.count("passed\n") == size, output


@pytest.mark.slow
def test_a_killed_rank_ends_the_others_with_an_error(tmp_path):
    statuses, output = launch("killed_rank", 3, tmp_path)
    assert statuses == [0, -signal.SIGKILL, 0], output
