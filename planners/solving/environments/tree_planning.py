"""`solve_env` with decision trees: its arguments, and what its caller sees of the search."""

import dataclasses
import math

import numpy as np

from decpomdp_envs import Controller, InputError
from decpomdp_envs.accessors import from_trees
from decpomdp_envs.model.estimation.exploration import DEFAULT_BUDGET
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.trees.entries import Features
from planners.evaluation.episodes import decisions_played
from planners.evaluation.foreign import simulate_foreign
from planners.runtime.compiling import working_seconds
from planners.runtime.gains import LATE
from planners.runtime.progress_bar import progress_bar
from planners.runtime.result import Interrupted, Record, Result, Stopped
from planners.runtime.task import checked_jobs
from planners.solving.environments.env_task import MOMENT, EnvTask, SolveArguments
from planners.solving.solve import checked_options
from planners.trees.copies import ForeignCopies, Roster
from planners.trees.fitting import fitting_threads
from planners.trees.sampling import Allowance, Sampling
from planners.trees.search import (
    DEFAULT_LEAVES,
    SHARPNESSES,
    Goal,
    Iteration,
    TreeSearch,
    checked_leaves,
)
from planners.trees.translating import TreeTeam
from planners.trees.workers import EpisodeWorkers, Recipe

_REPORTS = 10  # the number of results that a callback gets during a search
_EPISODES = (100, 10_000)  # the fewest and the most of the final measurement
_MEASURING_CALLS = 0.025  # as a share of the search's calls
_MEASURING_TIME = 0.1  # as a share of the time limit
_CLEAR_ERRORS = 2  # standard errors between two points of the learning curve


class TreePlanning:
    """One search. Making it checks the arguments, and `result` runs it.

    Args:
        spent: The calls of the budget that have gone on trying tables.
    """

    def __init__(
        self, task: EnvTask, leaves: int | None, features: Features | None, spent: int = 0
    ) -> None:
        self._task = task
        self._jobs = checked_jobs(task.arguments.jobs)
        self._goal = _goal(task, leaves, features)
        self._initial = None if task.initial is None else _initial_team(task.initial, self._goal)
        self._copies = ForeignCopies(task.foreign, self._goal.roster)
        self._spent_before = spent
        self._history: list[Record] = []
        self._curve: dict[str, list[float]] = {"samples": [], "stderr": []}

    def result(self) -> Result:
        """Search, and measure what was found."""
        task = self._task
        recipe = task.make and Recipe(task.make, self._copies, task.team_reward)
        decisions = decisions_played(task.discount, task.horizon)
        with (
            EpisodeWorkers(self._copies, recipe, self._jobs, task.arguments.executor) as workers,
            fitting_threads(self._jobs) as threads,
        ):
            sampling = Sampling(workers.play, len(self._copies.view.acting), decisions)
            search = TreeSearch(
                self._goal, self._initial, generator(task.seed, Stream.PLANNER), threads
            )
            try:
                return self._searched(search, sampling)
            except KeyboardInterrupt:
                if not sampling.spent:
                    raise
            raise Interrupted(self._preview(search, sampling))

    def _searched(self, search: TreeSearch, sampling: Sampling) -> Result:
        task = self._task
        limit = task.time_limit or math.inf
        seconds = (1 - _MEASURING_TIME) * limit
        calls = (task.budget or DEFAULT_BUDGET) - self._spent_before
        allowance = Allowance(sampling, calls, seconds)
        reports = 0
        with progress_bar() as bar:
            row = bar.add_task("", total=1)
            for iteration in search.run(allowance):
                self._record(iteration, sampling)
                bar.update(row, completed=allowance.progress, description=self._latest_return())
                if task.arguments.callback and int(_REPORTS * allowance.progress) > reports:
                    reports = int(_REPORTS * allowance.progress)
                    result = self._preview(search, sampling)
                    try:
                        task.arguments.callback(result)
                    except StopIteration:
                        return result
            assert search.champion is not None
            stopped: Stopped = "time_limit" if allowance.is_short_of_time else "finished"
            seconds = math.inf if task.episodes else _MEASURING_TIME * limit
            return self._measured(search.champion, stopped, sampling, seconds)

    def _record(self, iteration: Iteration, sampling: Sampling) -> None:
        """Add a point to the learning curve, if the episodes were enough to tell its error."""
        returns = iteration.batch.returns(self._task.discount)
        if returns.size > 1:
            seconds = working_seconds() - self._task.began
            mean = float(returns.mean())
            self._history.append(Record(iteration.cycle, iteration.number, seconds, 0.0, mean))
            self._curve["samples"].append(self._spent_before + sampling.spent)
            self._curve["stderr"].append(float(returns.std(ddof=1) / returns.size**0.5))

    def _has_gained_late(self) -> bool:
        """Whether the curve's highest late point is clearly above its highest early one."""
        halfway = LATE * (working_seconds() - self._task.began)
        points = list(
            zip((record.value for record in self._history), self._curve["stderr"], strict=True)
        )
        early = sum(record.seconds <= halfway for record in self._history)
        if early in (0, len(points)):  # one batch took half of the time
            return True
        early_mean, early_error = max(points[:early])
        late_mean, late_error = max(points[early:])
        return late_mean - early_mean > _CLEAR_ERRORS * math.hypot(early_error, late_error)

    def _latest_return(self) -> str:
        if not self._history:
            return ""
        mean = self._history[-1].value
        return f"return {mean:.4g} (an estimate, standard error {self._curve['stderr'][-1]:.2g})"

    def _preview(self, search: TreeSearch, sampling: Sampling) -> Result:
        team = search.preview(sampling, generator(self._task.seed, Stream.PLANNER, sampling.spent))
        return self._measured(team, "interrupted", sampling, MOMENT)

    def _measured(
        self, team: TreeTeam, stopped: Stopped, sampling: Sampling, seconds: float
    ) -> Result:
        settings = {
            "planner": "trees",
            "still_gaining": stopped == "time_limit" and self._has_gained_late(),
            "leaves": self._goal.leaves,
            "samples": self._spent_before + sampling.spent,
            "curve": {name: list(column) for name, column in self._curve.items()},
        }
        controller = from_trees(team, self._goal.roster.names)
        history = tuple(self._history)
        result = Result(math.nan, controller, history, stopped, settings, 0.0, estimated=True)
        episodes = _MEASURING_CALLS * sampling.spent / max(sampling.episode_length, 1)
        return self._task.measured(
            result, self._task.horizon, int(np.clip(episodes, *_EPISODES)), seconds
        )


def _goal(task: EnvTask, leaves: int | None, features: Features | None) -> Goal:
    """The trees to look for. What the caller leaves open is as in any initial trees."""
    memory = task.arguments.memory
    most_leaves = DEFAULT_LEAVES
    if task.initial is not None:
        trees = task.initial.trees
        if trees is None:
            raise InputError(
                "the initial controller has tables, and a search for trees cannot go on from "
                "those; turn it into trees with distil(env, controller, leaves=...)"
            )
        # One episode refuses a controller that is for another environment.
        simulate_foreign(task.foreign, task.initial, 1, task.seed, 1, task.discount, "mean")
        memory = task.initial.memory if memory is None else memory
        most_leaves = max(most_leaves, *(tree.leaves for tree in trees))
        if features is None:
            entries = [tree.entries for tree in trees]
            features = dict(zip(task.foreign.agents, entries, strict=True))
    roster = Roster.of(task.foreign, features, memory)
    most_leaves = most_leaves if leaves is None else checked_leaves(leaves)
    return Goal(roster, most_leaves, task.discount, _sharpnesses(task.arguments, roster))


def _sharpnesses(arguments: SolveArguments, roster: Roster) -> tuple[float, ...]:
    """The sharpnesses that the options allow. Whatever only tables can do is refused."""
    options = checked_options(arguments.options)
    is_deterministic = options.pop("deterministic", False)
    for_tables = {"risk": arguments.risk, "planner": arguments.planner != "auto"}
    for_tables |= {f"options[{name!r}]": True for name in options}
    for argument, is_given in for_tables.items():
        if is_given:
            raise InputError(
                f"a search for decision trees does not take `{argument}`; leave it out"
            )
    if arguments.shared and not (arguments.shared is True and len(roster.alike()) == 1):
        raise InputError(
            "agents share a decision tree exactly if they have the same entries, actions and "
            "memory; leave `shared` out"
        )
    return (math.inf,) if is_deterministic else SHARPNESSES


def _initial_team(initial: Controller, goal: Goal) -> TreeTeam:
    """The initial trees, in the names that the result will have."""
    assert initial.trees is not None
    roster = goal.roster
    team = []
    for agent, tree in enumerate(initial.trees):
        if tree.leaves > goal.leaves or tree.memory > roster.memory[agent]:
            raise InputError(
                f"an initial tree has {tree.leaves} leaves and memory {tree.memory}, more than the "
                f"{goal.leaves} and {roster.memory[agent]} asked for; raise `leaves` or `memory`, "
                "or leave them unset"
            )
        if math.isinf(min(goal.sharpnesses)) and not tree.deterministic:
            raise InputError(
                "an initial tree is stochastic; leave out `initial` or the option `deterministic`"
            )
        team.append(dataclasses.replace(tree, entries=roster.entries[agent].names))
    return tuple(team)
