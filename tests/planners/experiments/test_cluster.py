"""Sweeps and `solve(executor=...)` on a real Dask cluster of two worker processes on loopback."""

import json
import os
import signal
import socket

import pytest

import planners
from planners.experiments import cluster
from tests.planners.experiments.sweeping import (
    STAGE_VALUE,
    gated_suite,
    logged,
    read_csv,
    start_bench,
    wait_until,
)
from tests.planners.runtime import test_workers

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow


def start_cluster(workers):
    loopback = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    return distributed.LocalCluster(
        n_workers=workers, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **loopback
    )


@pytest.fixture(scope="module")
def client():
    with start_cluster(2) as local, distributed.Client(local, set_as_default=False) as client:
        yield client


def test_a_cluster_gives_the_values_of_a_serial_run(cli, client, suite_file, tmp_path):
    """The workers cannot import the user's package: they began before it existed."""
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab" / "__init__.py").touch()
    (tmp_path / "lab" / "methods.py").write_text("from sample_planners import by_seed as plan")
    suite = suite_file("""
        models = "dectiger"
        horizons = 6
        memory = 2
        seeds = [0, 1]
        planners = ["auto", "rscpi", "lab.methods:plan", "sample_planners:faulty"]
    """)

    cli("bench", suite, "--out", tmp_path / "serial", "--jobs", 1)
    cli("bench", suite, "--out", tmp_path / "spread", "--cluster", client.scheduler.address)

    serial, spread = (
        [(row["status"], row["value"], row["error"]) for row in read_csv(folder / "runs.csv")]
        for folder in (tmp_path / "serial", tmp_path / "spread")
    )
    assert [status for status, _, _ in serial] == ["done"] * 6 + ["failed"] * 2
    assert spread == serial


def test_a_worker_killed_midway_costs_no_run(client, suite_file, tmp_path):
    suite = suite_file(gated_suite(tmp_path, 5))
    address = client.scheduler.address

    with start_bench(suite, "--out", tmp_path, "--cluster", address, "--json") as sweep:
        try:
            wait_until(sweep, lambda: any(call[1] == 2 for call in logged(tmp_path)))
            busy = next(call[3] for call in logged(tmp_path) if call[1] == 2)
            assert busy in client.run(os.getpid).values()
            os.kill(busy, signal.SIGKILL)
        finally:
            (tmp_path / "gate").touch()
        counts = json.loads(sweep.communicate(timeout=180)[0])

    assert (counts["ran"], counts["failed"], counts["left"]) == (5, 0, 0)
    values = [float(row["value"]) for row in read_csv(tmp_path / "runs.csv")]
    assert values == pytest.approx([3 * STAGE_VALUE[seed % 3] for seed in range(5)])
    assert [call[1] for call in logged(tmp_path)].count(2) == 2
    assert {call[4] for call in logged(tmp_path)} == {1}


@pytest.mark.parametrize(("planner", "options"), [("auto", {}), ("rscpi", {"restarts": 40})])
def test_one_search_spread_over_the_cluster_gives_the_same_controller(client, planner, options):
    settings = {"memory": 2, "planner": planner, "options": options, "seed": 3}

    with distributed.get_task_stream(client) as stream:
        spread = planners.solve("dectiger", 6, executor=client, **settings)
    alone = planners.solve("dectiger", 6, jobs=1, **settings)

    assert stream.data
    assert (spread.value, spread.controller) == (alone.value, alone.controller)


def test_a_scheduler_that_goes_away_is_named(suite_file, tmp_path):
    suite = suite_file(gated_suite(tmp_path, 1))

    with (
        start_cluster(0) as local,
        start_bench(suite, "--out", tmp_path, "--cluster", local.scheduler_address) as sweep,
    ):
        wait_until(sweep, lambda: len(local.scheduler.tasks) == 2)
        local.close()
        _, errors = sweep.communicate(timeout=120)

    assert (sweep.returncode, "lost the Dask scheduler" in errors) == (2, True), errors
    assert not list(tmp_path.glob("runs/*"))


def test_a_scheduler_that_is_not_there_is_named(cli, suite_file, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 1)
    suite = suite_file(gated_suite(tmp_path, 1))

    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        run = cli("bench", suite, "--out", tmp_path, "--cluster", address)

    assert (run.code, f"cannot reach a Dask scheduler at '{address}'" in run.err) == (2, True)


def test_a_cluster_s_compiling_does_not_count_against_the_limit(client):
    client.run(test_workers.compiles, [0], 0)
    test_workers.require_compiling_is_left_out(client)
