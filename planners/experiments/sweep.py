"""Running what a suite still lacks, on this machine or on a cluster."""

import contextlib
import dataclasses
import queue
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

from decpomdp_envs import __version__
from planners.experiments.run_files import RunFolder, RunOutcome, caveats
from planners.experiments.suite import Run, Suite
from planners.experiments.worker import Worker

Finished = Generator[tuple[Run, str], None, None]  # each run as it ends, with its file's text
Backend = Callable[[Suite, Sequence[Run]], Finished]


@dataclasses.dataclass
class Sweep:
    """The state of a sweep when it ends.

    Attributes:
        outcomes: By key, every run of the suite that has a file, whoever wrote it.
        ran: How many runs this call carried out, failures included.
        skipped: How many it found done.
        failed: The runs that failed in this call.
        interrupted: Whether Ctrl-C ended it.
    """

    outcomes: dict[str, RunOutcome]
    ran: int = 0
    skipped: int = 0
    failed: list[Run] = dataclasses.field(default_factory=list)
    interrupted: bool = False


def run_sweep(
    suite: Suite,
    wanted: Sequence[Run],
    folder: RunFolder,
    backend: Backend,
    notify: Callable[[str], None],
) -> Sweep:
    """Carry out those of the `wanted` runs that are not done, writing each file as its run ends."""
    earlier = folder.outcomes(suite.runs, notify)
    if others := {outcome.package_version for outcome in earlier.values()} - {__version__}:
        notify(
            f"Note: {folder.path} holds runs of version {', '.join(sorted(others))}, and they are "
            "kept. Choose another --out to measure this version alone."
        )
    pending = [run for run in wanted if run.key not in earlier or not earlier[run.key].done]
    sweep = Sweep(earlier, skipped=len(wanted) - len(pending))
    if not pending:
        return sweep
    try:
        with contextlib.closing(backend(suite, pending)) as finished:
            for run, text in finished:
                outcome = folder.write(run, text)
                sweep.ran += 1
                if not outcome.done:
                    sweep.failed.append(run)
                notify(f"[{sweep.ran}/{len(pending)}] {run}: {_described(outcome)}")
    except KeyboardInterrupt:
        sweep.interrupted = True
    sweep.outcomes = folder.outcomes(suite.runs, lambda _: None)  # other shards may have added some
    return sweep


def on_this_machine(suite: Suite, runs: Sequence[Run], *, cores: int, threads: int) -> Finished:
    """Carry out as many runs at once as `cores` allows, each with `threads` of them."""
    folders = list(dict.fromkeys(folder for run in runs for folder in run.choice.folders))
    workers = [Worker(threads, folders) for _ in range(min(cores // threads, len(runs)))]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def carry_out(run: Run) -> tuple[Run, str]:
        worker = idle.get()
        try:
            return run, worker.carry_out(run, suite.models[run.model_name])
        finally:
            idle.put(worker)

    pool = ThreadPoolExecutor(len(workers))
    try:
        for future in as_completed(pool.submit(carry_out, run) for run in runs):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.close()


def _described(outcome: RunOutcome) -> str:
    if outcome.done:
        label = f" (an {caveats([outcome], outcome.stderr)})" if outcome.estimated else ""
        return f"{outcome.value:.6f}{label} in {outcome.seconds:.2f} s"
    return f"failed: {' '.join(str(outcome.error).split())}"
