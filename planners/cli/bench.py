"""`decpomdp bench`."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from decpomdp_envs import InputError
from decpomdp_envs.errors import checked_time_limit, whole_number
from decpomdp_envs.files import write_text
from planners.cli import arguments, output
from planners.runtime.task import checked_jobs

if TYPE_CHECKING:
    from planners.experiments.suite import Run, Suite
    from planners.experiments.summary import Outcomes, SuiteReport
    from planners.experiments.sweep import Backend

    Reporter = Callable[[Suite, Outcomes, Path], SuiteReport]

commands = typer.Typer()


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, show_default=False)


@commands.command()
def bench(
    source: Annotated[
        str,
        typer.Argument(metavar="SUITE", help="A suite's TOML file, or paper, scaling or speed."),
    ],
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FILES]...", help="For speed: model files to measure on."),
    ] = None,
    out: Annotated[
        Path | None, _option("--out", "FOLDER", "Where results go. Default: results/SUITE.")
    ] = None,
    jobs: arguments.Jobs = None,
    threads: Annotated[
        int | None, _option("--threads", "N", "Cores for each run. Default: 1.")
    ] = None,
    cluster: Annotated[
        str | None, _option("--cluster", "ADDRESS", "Send the runs to this Dask scheduler.")
    ] = None,
    shard: Annotated[
        str | None, _option("--shard", "I/N", "Do only share I of N, counting from 0.")
    ] = None,
    time_limit: Annotated[
        float | None, _option("--time-limit", "SECONDS", "Replace the limit of each run.")
    ] = None,
    models: Annotated[
        list[str] | None, _option("--model", "NAME", "Run only this model; repeatable.")
    ] = None,
    planners: Annotated[
        list[str] | None, _option("--planner", "NAME", "Run only this planner; repeatable.")
    ] = None,
    parts: Annotated[
        list[str] | None,
        _option("--part", "NAME", "For speed: only kernel, loading or environments; repeatable."),
    ] = None,
    as_json: arguments.Json = False,
) -> None:
    """Run a sweep, rerun the RS-CPI paper's tables or scaling figure, or measure speed."""
    if source == "speed":
        where = {"--jobs": jobs, "--threads": threads, "--cluster": cluster, "--shard": shard}
        what = {"--time-limit": time_limit, "--model": models, "--planner": planners}
        _refuse({**where, **what}, "is for sweeps, not for `bench speed`")
        return _speed(parts or [], files or [], out, as_json)
    _refuse({"--part": parts, "a second file": files}, "is only for `bench speed`")
    share = _parse_shard(shard)
    backend = _backend(jobs, threads, cluster)
    limit = checked_time_limit(time_limit)
    suite, report = _suite(source)
    if time_limit is not None:
        suite = suite.with_time_limit(limit)
    wanted = suite.select(models or (), planners or (), share)
    _sweep(suite, wanted, out or Path("results", suite.name), backend, report, as_json)


def _refuse(flags: Mapping[str, object], reason: str) -> None:
    for flag, value in flags.items():
        if value is not None and value != []:
            raise InputError(f"{flag} {reason}; leave it out")


def _parse_shard(text: str | None) -> tuple[int, int]:
    found = re.fullmatch(r"(\d{1,9})/(\d{1,9})", "0/1" if text is None else text.strip())
    if found is None or int(found[1]) >= int(found[2]):
        raise InputError(
            f"--shard must be I/N with I from 0 to N - 1, such as 0/4 to 3/4; got {text!r}"
        )
    return int(found[1]), int(found[2])


def _backend(jobs: int | None, threads: int | None, cluster: str | None) -> Backend:
    from planners.experiments.cluster import on_cluster
    from planners.experiments.sweep import on_this_machine

    if cluster is not None:
        reason = "does not go with --cluster, where each run takes one thread of a worker"
        _refuse({"--jobs": jobs, "--threads": threads}, reason)
        return functools.partial(on_cluster, address=cluster, notify=output.note)
    cores = checked_jobs(jobs)
    threads_per_run = 1 if threads is None else whole_number(threads, "--threads")
    if threads_per_run > cores:
        raise InputError(
            f"--threads is {threads_per_run}, and only {cores} cores are in use; lower it"
        )
    return functools.partial(on_this_machine, cores=cores, threads=threads_per_run)


def _suite(source: str) -> tuple[Suite, Reporter]:
    from planners.experiments import paper, plots, scaling, suite_file

    if source == "paper":
        return paper.paper_suite(), paper.write_paper
    if source == "scaling":
        suite = scaling.scaling_suite()
        report = scaling.write_scaling
    else:
        suite = suite_file.read_suite(Path(source))
        report = plots.write_summary_and_plots
    if not plots.can_plot():
        output.note("Note: no plots will be drawn. They need: pip install 'decpomdp-envs[plots]'")
    return suite, report


def _sweep(
    suite: Suite, wanted: list[Run], out: Path, backend: Backend, report: Reporter, as_json: bool
) -> None:
    from planners.experiments.run_files import RunFolder
    from planners.experiments.sweep import run_sweep

    sweep = run_sweep(suite, wanted, RunFolder(out / "runs"), backend, output.note)
    text, files = report(suite, sweep.outcomes, out)
    done = {key for key, outcome in sweep.outcomes.items() if outcome.done}
    left = len({run.key for run in suite.runs} - done)
    counts = {"ran": sweep.ran, "skipped": sweep.skipped, "failed": len(sweep.failed), "left": left}
    if as_json:
        paths = {"out": str(out), "files": list(map(str, files))}
        output.print_json(
            {"suite": suite.name, **counts, "interrupted": sweep.interrupted, **paths}
        )
    else:
        print(text, end="")
    output.note(
        f"{sweep.ran} ran ({len(sweep.failed)} failed), {sweep.skipped} were done before, "
        f"{left} are left. The results are in {out}"
    )
    if sweep.interrupted or sweep.failed:
        raise typer.Exit(130 if sweep.interrupted else 1)


def _speed(parts: list[str], files: list[Path], out: Path | None, as_json: bool) -> None:
    from planners.experiments.run_files import make_folder
    from planners.experiments.speed import report

    if out is not None:
        make_folder(out)
    measured = []
    for part, measurement in report.take_measurements(parts, files):
        output.note(f"Measured {measurement.what}")
        measured.append((part, measurement))
    table = report.speed_table(measured)
    remarks = "".join(f"\n{remark}\n" for remark in report.remarks(measured))
    if out is not None:
        write_text(out / "speed.md", table.markdown() + remarks)
    if as_json:
        output.print_json(report.speed_fields(measured))
    else:
        print(table.plain() + remarks, end="")
