"""One run of RS-CPI from samples, for some agents of a team while the others keep their rules."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.model.factored.network import Network
from decpomdp_envs.sparse import Floats, Ints
from planners.factored import annealing_kernels as kernels
from planners.factored.program import (
    CERTAIN,
    NEXT_MEMORY_BIT,
    SIGHT,
    Policy,
    Problem,
    Table,
    rules_from,
)
from planners.factored.settings import Settings
from planners.factored.timing import Timing, repeating
from planners.factored.words import COUNT, MARGIN

_MOST_KEYS = 64  # combinations of state variables in one term's baseline
_LONG = 30  # stages, beyond which a run's rules usually repeat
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
    is_stochastic: bool = False  # it settles on mixed rules, where others end on their likeliest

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
        episodes = max(
            1 << int(np.log2(np.clip(affordable / _FEWEST_ITERATIONS, 1, episodes))), COUNT
        )
        iterations = int(np.clip(affordable / episodes, _FEWEST_ITERATIONS, _MOST_ITERATIONS))
        tables = _stage_tables(settings, timing, rng)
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
        rows = np.zeros((count * (1 + self.is_stochastic), 5))
        rows[:count, kernels.TEMPERATURE] = own.temperature * np.linspace(1, -0.4, count).clip(
            min=0
        )
        rows[2:, kernels.STEP] = own.step * (100 / count) ** 0.5  # the first two set the scales
        rows[:, kernels.NOISE] = own.noise
        rows[:count, kernels.DECAY], rows[:count, kernels.CAUTION] = own.decay, own.caution
        # Ever smaller steps average the greedy choices, and so settle where those would alternate.
        rows[count:, [kernels.STEP, kernels.NOISE]] *= np.geomspace(1, 0.02, len(rows) - count)[
            :, None
        ]
        return rows


def _stage_tables(settings: Settings, timing: Timing, rng: np.random.Generator) -> Ints:
    """Each stage has its own table, or the later ones repeat, which gives each more samples."""
    period, prefix = settings.period, settings.prefix
    if period == 0 and (timing.loop_to is not None or timing.stages > _LONG) and rng.random() < 0.8:
        period = int(rng.integers(1, 3))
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
    network, tables = problem.network, int(run.stage_tables.max()) + 1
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
    scoring = _credit(
        network, problem.slots, agents, credit, run.settings.trace, problem.timing.discount
    )
    learning, views = _learning(
        problem, policy, learners, shapes, run, scoring.first_key[-1], lanes
    )
    for learner, view in zip(learners, views, strict=True):
        view[:] = _first_rules(view.shape, learner.base, run, rng)
    arguments = (run.schedule(), run.episodes // lanes, int(rng.integers(2**63)), stop)
    kernels.anneal(problem.program, policy, problem.batch(lanes), scoring, learning, *arguments)
    result = list(team)
    for learner, view in zip(learners, views, strict=True):
        if run.settings.is_blind:
            view[:] = view[:, :1]
        rules = _last_rules(view[run.stage_tables], run.is_stochastic)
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


def _credit(
    network: Network, slots: Ints, agents: Ints, credit: Any, trace: float, discount: float
) -> kernels.Credit:
    rows = credit[np.append(agents, network.num_agents)]
    key_start, edges, first_key = [0], list[tuple[int, int]](), [0]
    for term in network.terms:
        keys = 1
        for v in _states_behind(network, term):
            if keys * network.sizes[v] <= _MOST_KEYS:
                edges.append((slots[v], keys))
                keys *= network.sizes[v]
        key_start.append(len(edges))
        first_key.append(first_key[-1] + keys)
    arrays = (agents, rows.indptr, rows.indices, key_start, np.reshape(edges, (-1, 2)), first_key)
    return kernels.Credit._make(
        (*(np.array(own, np.int64) for own in arrays), trace * discount, discount)
    )


def _states_behind(network: Network, term: int) -> list[int]:
    """The nearest few state variables that a term depends on within one step, nearest first."""
    found = [term]
    for v in found:  # the list grows meanwhile
        if len(found) > 48:
            break
        found += [parent for parent in network.nodes[v].parents[:48] if parent not in found]
    return [v for v in found if v in network.states]


def _first_rules(
    shape: tuple[int, ...], base: AgentRules | None, run: Run, rng: np.random.Generator
) -> Floats:
    tables, _, memory, choices = shape
    rules = rng.standard_exponential(shape) ** rng.choice([0.3, 1, 2])
    if memory > 1 and rng.random() < 0.5:  # random moves would blur the memory within a few stages
        rules *= 0.15 + (np.arange(choices) % memory == np.arange(memory)[:, None])
    rules /= rules.sum(axis=3, keepdims=True)
    if base is None:
        return rules
    given = base.with_memory(memory).table()[:tables].reshape(shape)
    blur = np.array([run.blur * (table in run.window) for table in range(tables)]).reshape(
        -1, 1, 1, 1
    )
    return blur * rules + (1 - blur) * given


def _last_rules(probability: Floats, is_stochastic: bool) -> AgentRules:
    memory = probability.shape[2]
    if not is_stochastic:
        return rules_from(probability.argmax(axis=3), probability.shape[3] // memory)
    table = np.where(probability < 0.03 * probability.max(axis=3, keepdims=True), 0, probability)
    table /= table.sum(axis=3, keepdims=True)
    return AgentRules.from_table(table.reshape(*table.shape[:3], -1, memory))
