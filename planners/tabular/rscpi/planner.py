"""The planner "rscpi": the published algorithm, with no search around it but restarts."""

import dataclasses
import itertools

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Floats
from planners.runtime.alignment import unrolled
from planners.runtime.monitor import Keep, Monitor
from planners.runtime.result import Record
from planners.runtime.support import require_support
from planners.runtime.task import Task
from planners.runtime.workers import Workers
from planners.tabular.rscpi.batch import SizedModel, tables_of
from planners.tabular.rscpi.precision import DOUBLE
from planners.tabular.rscpi.reduction import reduce_model, true_value
from planners.tabular.rscpi.runs import Runs, advance, usual_range
from planners.tabular.rscpi.schedule import OPTIONS, read_schedule

_MEMORY = 2  # the paper's usual size
_MOST_BATCHES = 32  # under way at once
_COPIES = 6  # a batch in float64 and in wide numbers, and its policy on the way in and out


def checked(task: Task) -> Task:
    """The task on tables. Bad options, and what the planner does not support, are refused."""
    task.require_options_among("rscpi", OPTIONS)
    require_support("rscpi", task.needs)
    read_schedule(task.options, warm_start=False)
    return dataclasses.replace(task, flatten=True)


def plan(task: Task, monitor: Monitor) -> None:
    """Offer the last policy of the best run."""
    restarts = _Restarts(task, monitor)
    with Workers(task, monitor) as workers:
        try:
            restarts.run(workers)
        except KeyboardInterrupt:
            monitor.clock.interrupt()
            restarts.offer_unfinished(workers)
            raise
        if monitor.clock.timed_out:
            restarts.offer_unfinished(workers)


class _Restarts:
    """Hands batches of runs to the workers, a stretch of iterations at a time."""

    def __init__(self, task: Task, monitor: Monitor) -> None:
        self._task = task
        self._monitor = monitor
        self._horizon = int(task.horizon)
        default = (_MEMORY,) * task.model.num_agents
        memory = task.shape.memory or (task.initial.memory if task.initial else default)
        reduced = reduce_model(task.model, mean_rewards=False)
        an_iteration = (
            min(self._horizon, 1e200) * SizedModel(reduced, memory).cost.operations_a_stage
        )
        self._checkpointed_at = 0.0
        self._schedule = read_schedule(task.options, task.initial is not None, an_iteration)
        if self._schedule.unreached == "first":  # all choices then tie where there is no mass
            reduced = reduced._replace(prior=0 * reduced.prior)
        self._problem = SizedModel(reduced, memory)
        self._needs = _COPIES * self._problem.batch_bytes(self._horizon)
        self._problem.require_room(self._needs, self._horizon)
        self._under_way: dict[int, Runs] = {}
        monitor.log.note(**self._schedule.as_settings(), memory=list(memory))

    def run(self, workers: Workers) -> None:
        shared = workers.share(self._problem)
        waiting = map(self._begin, range(0, self._schedule.restarts, DOUBLE.lanes))

        def submit(runs: Runs) -> None:
            self._under_way[runs.first_restart] = runs
            workers.submit(advance, shared, self._schedule, runs, needs=self._needs)

        at_once = int(np.clip(4e9 / self._needs, 1, _MOST_BATCHES))
        for runs in itertools.islice(waiting, at_once):
            submit(runs)
        while len(workers) and (runs := workers.next_result()) is not None:
            self._record(runs)
            if runs.active.any():
                submit(runs)
            # While runs settle their values only rise, so what is offered is never above the end.
            if runs.iteration >= self._schedule.iterations:
                self._offer(runs)
            elif self._is_checkpoint_due():
                self._checkpoint(runs)
            if not runs.active.any():
                del self._under_way[runs.first_restart]
                if (following := next(waiting, None)) is not None:
                    submit(following)

    def offer_unfinished(self, workers: Workers) -> None:
        if 0 in self._under_way:
            self._monitor.note_first_round_cut()
        for runs in filter(None, workers.unfinished_results()):
            self._record(runs)
        if self._under_way:
            runs = max(self._under_way.values(), key=lambda runs: runs.values[_best(runs)])
            self._checkpoint(runs)  # stochastic rules may take too long
            self._offer(runs)

    def _begin(self, first_restart: int) -> Runs:
        problem = self._problem
        lanes = DOUBLE.lanes
        count = min(lanes, self._schedule.restarts - first_restart)
        policy = np.ones((self._horizon, problem.rules, lanes))
        drawn = np.zeros((2, lanes))
        for lane in range(count):
            rng = generator(self._task.seed, Stream.PLANNER, first_restart + lane)
            # Either the huge rewards or the others may be what matters.
            share = 1.0 if lane % 4 == 3 else usual_range(problem.reduced)
            drawn[:, lane] = self._schedule.draw(rng, share * problem.reduced.reward_range)
            policy[:, :, lane] = rng.standard_exponential(policy.shape[:2])
        for table in problem.by_agent(policy):
            table /= table.sum(axis=(2, 3), keepdims=True)
        if first_restart == 0 and self._task.initial is not None:
            _copy_into(problem, policy[:, :, 0], self._task.initial)
        active = np.arange(lanes) < count
        return Runs(first_restart, count, policy, drawn, active, np.full(lanes, -np.inf))

    def _record(self, runs: Runs) -> None:
        self._under_way[runs.first_restart] = runs
        now = self._monitor.clock.seconds()
        for step in runs.steps:
            seconds = now - (runs.steps[-1].clock - step.clock)
            values = true_value(self._problem.reduced, step.values, self._horizon).tolist()
            for lane in np.flatnonzero(step.active).tolist():
                place = (runs.first_restart + lane, step.iteration)
                temperature = float(step.temperatures[lane])
                self._monitor.log.record(Record(*place, seconds, temperature, values[lane]))

    def _is_checkpoint_due(self) -> bool:
        """Whether a callback has use for one, and it would take little of the time."""
        clock = self._monitor.clock
        interval = max(1.0, 10 * clock.slowest_offer)
        return self._monitor.is_watched and clock.seconds() >= self._checkpointed_at + interval

    def _checkpoint(self, runs: Runs) -> None:
        self._monitor.offer(self._rounded(runs), keep=Keep.IF_UNFINISHED)
        self._checkpointed_at = self._monitor.clock.seconds()

    def _offer(self, runs: Runs) -> None:
        lane = _best(runs)
        monitor = self._monitor
        value = float(true_value(self._problem.reduced, runs.values[lane], self._horizon))
        if monitor.best is not None and value < monitor.best.value:
            return
        # Settled rules are all but deterministic, and their limit is a smaller file.
        is_settled = self._schedule.settles and not runs.active.any()
        least = value - self._task.scale.rounding(value)
        if is_settled and monitor.offer(self._rounded(runs)).value >= least:
            return
        tables = tables_of(self._problem, runs.policy[:, :, lane])
        monitor.offer(Controller(tables, model=self._task.model))

    def _rounded(self, runs: Runs) -> Controller:
        """The likeliest choices of the best run."""
        tables = tables_of(self._problem, runs.policy[:, :, _best(runs)])
        return Controller([_likeliest(table) for table in tables], model=self._task.model)


def _best(runs: Runs) -> int:
    return int(runs.values[: runs.count].argmax())


def _likeliest(table: Floats) -> Floats:
    rows = table.reshape(*table.shape[:3], -1)
    is_likeliest = np.arange(rows.shape[3]) == rows.argmax(axis=3)[..., None]
    return is_likeliest.reshape(table.shape).astype(float)


def _copy_into(problem: SizedModel, rules: Floats, controller: Controller) -> None:
    """Memory states that the controller lacks keep their random rules, and are not reached."""
    team = unrolled(controller, len(rules))
    for table, given in zip(tables_of(problem, rules), team, strict=True):
        size = given.memory
        table[:, :, :size] = 0
        table[:, :, :size, :, :size] = given.table()
