"""Where episodes are played: in this process, in child processes, or on the caller's executor."""

import multiprocessing
import os
import pickle
import tempfile
import threading
import uuid
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, Self

import gymnasium
import loky

from decpomdp_envs import InputError
from decpomdp_envs.foreign.reading import read
from planners.runtime import child
from planners.trees.copies import ForeignCopies
from planners.trees.playing import EpisodeBatch, EpisodeJob
from planners.trees.sampling import MOST_JOBS

_made = threading.local()  # a worker's copy of the environment, and the recipe's token


class Recipe:
    """How a worker makes its copy of the environment.

    Args:
        make: The user's function.
        copies: Of an environment that this function has made.
    """

    def __init__(self, make: Callable[[], Any], copies: ForeignCopies, team_reward: str) -> None:
        self.token = uuid.uuid4()
        self._make = loky.wrap_non_picklable_objects(partial(make))  # any executor can send it
        self._roster = copies.roster
        self._team_reward = team_reward
        self._split = copies.foreign.split
        # A script often registers its environment by an import that a worker does not repeat.
        spec = getattr(getattr(copies.foreign.env, "unwrapped", None), "spec", None)
        registered = gymnasium.registry.get(getattr(spec, "id", ""))
        self._registered = registered and loky.wrap_non_picklable_objects(registered, False)

    def made(self) -> ForeignCopies:
        """A new copy."""
        try:
            env = self._make()
        except gymnasium.error.UnregisteredEnv:
            if not self._registered:
                raise
            gymnasium.registry[self._registered.id] = self._registered
            env = self._make()
        return ForeignCopies(read(env, self._team_reward, self._split), self._roster)


class EpisodeWorkers:
    """Plays jobs. A job's episodes depend on its seed alone, so it does not matter who plays it.

    Args:
        recipe: Without one, every job is played in `copies`.
    """

    def __init__(
        self, copies: ForeignCopies, recipe: Recipe | None, jobs: int, executor: Any
    ) -> None:
        self._copies = copies
        self._stack = ExitStack()
        self._executor = None if recipe is None else executor
        self._options = {"pure": False} if hasattr(executor, "scatter") else {}  # for Dask
        self._recipe = recipe
        self._ready: list[Any] = []
        may_start = jobs > 1 and not multiprocessing.current_process().daemon
        if recipe is not None and executor is None and may_start:
            _require_portable(recipe)
            folder = self._stack.enter_context(tempfile.TemporaryDirectory(prefix="decpomdp-"))
            count = min(jobs, MOST_JOBS)
            self._executor = loky.ProcessPoolExecutor(
                count, initializer=child.set_up, initargs=(os.getpid(), [], folder)
            )
            self._stack.callback(self._executor.shutdown, kill_workers=True)
            self._ready = [self._executor.submit(_import_kernels) for _ in range(count)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def play(self, jobs: Sequence[EpisodeJob]) -> list[EpisodeBatch]:
        """Each job's episodes. This process plays them while its children are still starting."""
        if self._executor is None or not all(future.done() for future in self._ready):
            return [self._copies.play(job) for job in self._in_turn(jobs, 1)]
        width = getattr(self._executor, "_max_workers", MOST_JOBS)
        futures = [
            self._executor.submit(_play_elsewhere, self._recipe, job, **self._options)
            for job in self._in_turn(jobs, width)
        ]
        try:
            return [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()

    @staticmethod
    def _in_turn(jobs: Sequence[EpisodeJob], workers: int) -> list[EpisodeJob]:
        """Jobs that take turns on a worker share its time."""
        turns = -(-len(jobs) // workers)
        return [job._replace(quota=job.quota.with_time_divided(turns)) for job in jobs]


def _require_portable(recipe: Recipe) -> None:
    try:
        pickle.dumps(recipe)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"the function that makes the environment cannot be sent to another process ({error}); "
            "let it make all that it needs itself, or give jobs=1"
        ) from None


def _import_kernels() -> None:
    """Receiving this function makes a worker import its module."""


def _play_elsewhere(recipe: Recipe, job: EpisodeJob) -> EpisodeBatch:
    if getattr(_made, "token", None) != recipe.token:
        _made.copies = recipe.made()
        _made.token = recipe.token
    return _made.copies.play(job)
