"""One run of RS-CPI from samples, for some agents of a team while the others keep their rules."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Floats, Ints
from planners.factored import annealing_kernels as kernels
from planners.factored.problem import Problem
from planners.factored.program import CERTAIN, NEXT_MEMORY_BIT, SIGHT, Policy, Table
from planners.factored.settings import Settings
from planners.factored.timing import Timing, repeating
from planners.factored.words import COUNT, MARGIN
from planners.tabular.choices import Choices

_MANY_LEARNERS = 300
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 50, 300
_COST = 2.5  # the work of an episode with its scoring, over that of playing it


class Learner(NamedTuple):
    """Agents that learn one table between them."""

    agents: Sequence[int]
    memory: int
    base: AgentRules | None  # where it begins; None means at random


class Run(NamedTuple):
    """All that decides one run, besides its seed."""

    settings: Settings
    iterations: int
    episodes: int  # an iteration; a power of two
    stage_tables: Ints  # [stages]; stages with the same number learn one table
    window: range  # the tables that learn; the others keep the rules that they begin with
    blur: float  # the share of random rules in those that a warm run begins from
    resolution: float = 0.0  # the least chance in its mixed rules; with 0 it ends on the likeliest
    ascends: bool = False  # whether gradient steps then tune the mixed rules

    @classmethod
    def drawn(
        cls,
        settings: Settings,
        problem: Problem,
        work: float,
        episodes: int,
        is_warm: bool,
        rng: np.random.Generator,
    ) -> "Run":
        """A run that takes about `work`. A warm one often frees only a few consecutive stages."""
        affordable, timing = work / (_COST * problem.draws), problem.timing
        most = np.clip(affordable / _FEWEST_ITERATIONS, 1, episodes)
        episodes = max(1 << int(np.log2(most)), COUNT)
        iterations = int(np.clip(affordable / episodes, _FEWEST_ITERATIONS, _MOST_ITERATIONS))
        tables = _stage_tables(settings, timing)
        window, blur = range(tables.max() + 1), float(rng.choice([0.1, 0.3, 0.6]))
        if is_warm and timing.loop_to is None and rng.random() < 0.6:
            length = int(rng.choice([1, 2, 3, 5]))
            # Early stages count for more, and differ more from the rest.
            first = int(max(timing.stages - length + 1, 1) * rng.random() ** 2)
            tables, window, blur = (
                np.arange(timing.stages),
                range(first, first + length),
                float(rng.choice([0.6, 1])),
            )
        if is_warm:
            settings = settings._replace(is_blind=False)
        return cls(settings, iterations, episodes, tables, window, blur)

    def work(self, problem: Problem) -> float:
        """The counted work of the run."""
        return _COST * len(self.schedule()) * self.episodes * problem.draws

    def schedule(self) -> Floats:
        """A row for each iteration, with the columns that the kernel names."""
        own, count = self.settings, self.iterations
        rows = np.zeros((count * (1 + (self.resolution > 0)), 6))
        rows[:count, kernels.TEMPERATURE] = own.temperature * np.linspace(1, -0.4, count).clip(
            min=0
        )
        rows[2:, kernels.STEP] = own.step * (100 / count) ** 0.5  # the first two set the scales
        rows[:, kernels.NOISE] = own.noise
        rows[:count, kernels.DECAY], rows[:count, kernels.CAUTION] = own.decay, own.caution
        # Ever smaller steps average the greedy choices, and so settle where those would alternate.
        rows[count:, [kernels.STEP, kernels.NOISE]] *= np.geomspace(
            1, self.resolution or 1, len(rows) - count
        )[:, None]
        if last := count // 2 * self.ascends:
            rows[-last:, kernels.ASCENT] = np.geomspace(1, 0.03, last)
        return rows


def _stage_tables(settings: Settings, timing: Timing) -> Ints:
    """Each stage has its own table, or the later ones repeat, which gives each more samples."""
    period, prefix = settings.period, settings.prefix
    if period == 0:
        return np.arange(timing.stages)
    if timing.loop_to is not None:
        period, prefix = (
            math.gcd(period, timing.stages - timing.loop_to),
            min(prefix, timing.loop_to),
        )
    return repeating(timing.stages, prefix, period)


def anneal(
    stop: Ints,
    problem: Problem,
    team: Sequence[AgentRules],
    learners: Sequence[Learner],
    credit: Any,
    run: Run,
    rng: np.random.Generator,
) -> list[AgentRules]:
    """The team with new rules for the learners.

    `credit` is a sparse matrix `[agents + 1, terms]` of the terms that score each agent, and last
    of those that score all.
    """

    def is_late() -> bool:
        """A run that is cut short still gives its rules, unless writing them takes too long."""
        return bool(stop[0]) and len(learners) > _MANY_LEARNERS

    tables = int(run.stage_tables.max()) + 1
    laid_out: list[AgentRules | Table] = list(team)
    shapes = []
    for learner in learners:
        own = team[learner.agents[0]]
        shapes.append((tables, own.observations + 1, learner.memory, own.actions * learner.memory))
        table = _blank_table(shapes[-1], problem.timing.stages)
        for agent in learner.agents:
            laid_out[agent] = table
    policy = problem.policy(laid_out)
    agents = np.array([agent for learner in learners for agent in learner.agents])
    policy.agents[agents, SIGHT] *= not run.settings.is_blind
    lanes = min(problem.lanes, run.episodes)
    scoring = _credit(problem, agents, credit, run.settings.trace)
    learning, views = _learning(
        problem, policy, learners, shapes, run, scoring.first_key[-1], lanes
    )
    # Where the team is paid only if few act, random rules never earn anything to learn from.
    habit = rng.random() if rng.random() < (0.5 if run.resolution else 0.1) else None
    for learner, view in zip(learners, views, strict=True):
        if is_late():
            return list(team)
        view[:] = _first_rules(view.shape, learner.base, run, habit, rng)
    arguments = (run.schedule(), run.episodes // lanes, int(rng.integers(2**63)), stop)
    kernels.anneal(
        problem.draw_program(rng), policy, problem.batch(lanes), scoring, learning, *arguments
    )
    result = list(team)
    for learner, view in zip(learners, views, strict=True):
        if is_late():
            return list(team)
        if run.settings.is_blind:
            view[:] = view[:, :1]
        rules = _last_rules(view[run.stage_tables], run.resolution)
        for agent in learner.agents:
            result[agent] = rules
    return result


def _blank_table(shape: tuple[int, int, int, int], stages: int) -> Table:
    _, sights, memory, choices = shape
    bits, rows = (choices - 1).bit_length(), stages * sights * memory
    action, following = np.divmod(
        np.arange(1 << bits, dtype=np.int32).clip(max=choices - 1), memory
    )
    outcome = np.tile(action + (following << NEXT_MEMORY_BIT), rows)
    return Table(
        bits, np.full(outcome.size, CERTAIN, np.uint32), outcome, memory, choices // memory
    )


def _learning(
    problem: Problem,
    policy: Policy,
    learners: Sequence[Learner],
    shapes: list[tuple[int, int, int, int]],
    run: Run,
    keys: int,
    lanes: int,
) -> tuple[kernels.Learning, list[Floats]]:
    """A new run's state, and each learner's `[table, observation, memory, choice]` within it.

    It also points the learners' decisions at the tables that their stages share.
    """
    probability, table_of = np.zeros(policy.outcome.size), run.stage_tables[problem.timing.stage_of]
    blocks, block_of, views = list[tuple[int, ...]](), [], []
    for learner, (tables, sights, memory, choices) in zip(learners, shapes, strict=True):
        first, bits = int(policy.first[learner.agents[0], 0]), (choices - 1).bit_length()
        size = sights * memory << bits
        policy.first[list(learner.agents)] = first + size * table_of
        block_of += [len(blocks) + table_of] * len(learner.agents)
        blocks += [
            (first + k * size, first + (k + 1) * size, choices, bits, k in run.window)
            for k in range(tables)
        ]
        own = probability[first : first + tables * size].reshape(tables, sights, memory, -1)
        views.append(own[..., :choices])
    learning = kernels.Learning(
        np.array(blocks),
        np.array(block_of),
        probability,
        np.zeros((probability.size, 2)),
        np.zeros((len(blocks), 2)),
        np.ones(len(blocks)),
        np.zeros((problem.timing.decisions, keys + MARGIN), np.float32),
        np.zeros((2, problem.network.num_terms, lanes), np.float32),
        np.zeros((2, lanes), np.float32),
    )
    return learning, views


def _credit(problem: Problem, agents: Ints, credit: Any, trace: float) -> kernels.Credit:
    rows, discount = credit[np.append(agents, problem.network.num_agents)], problem.timing.discount
    terms = (np.array(own, np.int64) for own in (agents, rows.indptr, rows.indices))
    return kernels.Credit._make((*terms, *problem.baseline_keys, trace * discount, discount))


def _first_rules(
    shape: tuple[int, ...],
    base: AgentRules | None,
    run: Run,
    habit: float | None,
    rng: np.random.Generator,
) -> Floats:
    """A `habit` from 0 to 1 picks one action, which random rules then nearly always take."""
    tables, _, memory, choices = shape
    rules = rng.standard_exponential(shape) ** rng.choice([0.3, 1, 2])
    if memory > 1 and rng.random() < 0.5:  # random moves would blur the memory within a few stages
        rules *= 0.15 + (np.arange(choices) % memory == np.arange(memory)[:, None])
    if habit is not None:
        rules *= run.settings.noise / 4 + (
            np.arange(choices) // memory == int(habit * choices) // memory
        )
    rules /= rules.sum(axis=3, keepdims=True)
    if base is None:
        return rules
    given = base.with_memory(memory).table()[:tables].reshape(shape)
    blur = np.array([run.blur * (table in run.window) for table in range(tables)]).reshape(
        -1, 1, 1, 1
    )
    return blur * rules + (1 - blur) * given


def _last_rules(probability: Floats, resolution: float) -> AgentRules:
    memory = probability.shape[2]
    if not resolution:
        return Choices(probability.argmax(axis=3), probability.shape[3] // memory).rules()
    table = np.where(
        probability < resolution * probability.max(axis=3, keepdims=True), 0, probability
    )
    table /= table.sum(axis=3, keepdims=True)
    return AgentRules.from_table(table.reshape(*table.shape[:3], -1, memory))
