"""One run of RS-CPI from samples, for some agents of a team while the others keep their rules."""

from planners.factored.words import MARGIN
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.model.factored.network import Network
from decpomdp_envs.sparse import Floats, Ints
from planners.factored import annealing_kernels as kernels
from planners.factored.program import CERTAIN, NEXT_MEMORY_BIT, Policy, Problem, Table, rules_from
from planners.factored.timing import Timing, repeating

_MOST_KEYS = 64  # combinations of state variables in one term's baseline
_LONG = 30  # stages, beyond which a run's rules usually repeat
COST = 2.5  # the work of an episode with its scoring, over that of playing it


class Learner(NamedTuple):
    """Agents that learn one table between them."""

    agents: Sequence[int]
    memory: int
    base: AgentRules | None  # where it begins; None means at random


class Run(NamedTuple):
    """The settings of a run. No one setting suits all models, so the search draws them."""

    iterations: int
    episodes: int  # an iteration; a power of two
    temperature: float  # the first, for scores whose standard deviation is 1
    step: float
    trace: float
    blur: float  # the share of random rules in those that it begins from
    stage_tables: Ints  # [stages]; stages with the same number learn one table
    is_stochastic: bool = False  # it settles on mixed rules, where others end on their likeliest

    @classmethod
    def drawn(cls, timing: Timing, iterations: int, episodes: int, rng: np.random.Generator) -> "Run":
        """Random settings, for a run of the given length."""
        temperature = float(np.exp(rng.uniform(np.log(0.4), np.log(4)))) * (rng.random() < 0.85)
        step = rng.uniform(0.05, 0.12) * (100 / iterations) ** 0.5
        trace = float(rng.choice([0.7, 0.9, 1.0]))
        blur = float(rng.choice([0.1, 0.3, 0.6]))
        return cls(iterations, episodes, temperature, step, trace, blur, _stage_tables(timing, rng))

    def work(self, problem: Problem) -> float:
        """The counted work of the run."""
        return COST * len(self.schedule()) * self.episodes * problem.draws

    def schedule(self) -> Floats:
        """`[iterations, 4]`. The temperature reaches 0 a little past halfway."""
        done = np.linspace(0, 1, self.iterations)
        temperature = self.temperature * np.maximum(1 - done / 0.6, 0)
        step = np.where(np.arange(done.size) < 2, 0, self.step)  # the first two set the scales
        rows = np.column_stack((temperature, step, 0.1 - 0.06 * done, 0.3 + 0.55 * done))
        if not self.is_stochastic:
            return rows
        fading = np.geomspace(1, 0.01, self.iterations)
        return np.vstack((rows, np.column_stack((0 * done, self.step * fading, 0.04 * fading, 0 * done))))


def _stage_tables(timing: Timing, rng: np.random.Generator) -> Ints:
    """Each stage has its own table, or the later ones repeat, which gives each more samples."""
    if timing.loop_to is None:
        if rng.random() < (0.8 if timing.stages <= _LONG else 0.1):
            return np.arange(timing.stages)
        return repeating(timing.stages, int(rng.choice([0, 2, 4])), int(rng.choice([1, 1, 2, 2, 3, 4])))
    length = timing.stages - timing.loop_to
    period = int(rng.choice([own for own in (1, 1, 2, 2, 3, 4, length) if length % own == 0]))
    return repeating(timing.stages, int(rng.choice([0, timing.loop_to])), period)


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

    `credit` is a sparse matrix `[agents + 1, terms]` of the terms that score each agent, and last of
    those that score all.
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
    lanes = min(problem.lanes, run.episodes)
    scoring = _credit(network, problem.slots, agents, credit, run.trace, problem.timing.discount)
    learning, views = _learning(problem, policy, learners, shapes, run, scoring.first_key[-1], lanes)
    for learner, view in zip(learners, views, strict=True):
        view[:] = _first_rules(view.shape, learner.base, run, rng)
    arguments = (run.schedule(), run.episodes // lanes, int(rng.integers(2**63)), stop)
    kernels.anneal(problem.program, policy, problem.batch(lanes), scoring, learning, *arguments)
    result = list(team)
    for learner, view in zip(learners, views, strict=True):
        rules = _last_rules(view[run.stage_tables], run.is_stochastic)
        for agent in learner.agents:
            result[agent] = rules
    return result


def _blank_table(shape: tuple[int, int, int, int], stages: int) -> Table:
    _, sights, memory, choices = shape
    bits, rows = (choices - 1).bit_length(), stages * sights * memory
    action, following = np.divmod(np.arange(1 << bits, dtype=np.int32).clip(max=choices - 1), memory)
    outcome = np.tile(action + (following << NEXT_MEMORY_BIT), rows)
    return Table(bits, np.full(outcome.size, CERTAIN, np.uint32), outcome, memory, choices // memory)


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
        blocks += [(first + k * size, first + (k + 1) * size, choices, bits) for k in range(tables)]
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
    return kernels.Credit(*(np.array(own, np.int64) for own in arrays), trace * discount, discount)  # type: ignore[call-arg]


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
    return run.blur * rules + (1 - run.blur) * given


def _last_rules(probability: Floats, is_stochastic: bool) -> AgentRules:
    memory = probability.shape[2]
    if not is_stochastic:
        return rules_from(probability.argmax(axis=3), probability.shape[3] // memory)
    table = np.where(probability < 0.03 * probability.max(axis=3, keepdims=True), 0, probability)
    table /= table.sum(axis=3, keepdims=True)
    return AgentRules.from_table(table.reshape(*table.shape[:3], -1, memory))
