"""One run of RS-CPI from samples, for some agents of a team while the others keep their rules.

This file plans a run and lays out its arrays. `annealing_kernels` has the iteration, and says why
it works.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Floats, Ints
from planners.factored import annealing_kernels as kernels
from planners.factored.problem import SampledProblem
from planners.factored.program import (
    CERTAIN,
    NEXT_MEMORY_BIT,
    OBSERVATION_STRIDE,
    DrawTable,
    SamplerPolicy,
)
from planners.factored.settings import AnnealingSettings
from planners.factored.timing import Timing, repeating
from planners.factored.words import COUNT, MARGIN
from planners.tabular.choices import Choices

_MANY_GROUPS = 300
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 50, 300
_TILTS = (0.3, 0.6, 1.2)  # under a risk; a wider one has less bias and more noise
_COST = 2.5  # the work of an episode with its scoring, over that of playing it


class LearningGroup(NamedTuple):
    """Agents that learn one table between them."""

    agents: Sequence[int]
    memory: int
    base: AgentRules | None  # the rules that it begins from; None means random ones


class _RulesShape(NamedTuple):
    """The shape of the probabilities that one group learns."""

    tables: int
    observations: int  # with the one for the start
    memory: int
    choices: int  # pairs of an action and a next memory state

    @property
    def bits(self) -> int:
        """A rule is padded to `2 ** bits` entries."""
        return (self.choices - 1).bit_length()


class AnnealingRun(NamedTuple):
    """All that decides one run, besides its seed."""

    settings: AnnealingSettings
    iterations: int
    episodes: int  # per iteration; a power of two
    stage_tables: Ints  # [stages]; stages with the same number learn one table
    window: range  # the tables that learn; the others keep the rules that they begin with
    blur: float  # the share of random rules in those that a warm run begins from
    resolution: float = 0.0  # the least chance in its mixed rules; with 0 it ends on the likeliest
    ascends: bool = False  # whether gradient steps then tune the mixed rules

    @classmethod
    def drawn(
        cls,
        settings: AnnealingSettings,
        problem: SampledProblem,
        work: float,
        episodes: int,
        is_warm: bool,
        rng: np.random.Generator,
    ) -> "AnnealingRun":
        """A run that takes about `work`. A warm one often frees only a few consecutive stages."""
        timing = problem.timing
        affordable = work / (_COST * problem.draws)  # episodes in all
        most = np.clip(affordable / _FEWEST_ITERATIONS, 1, episodes)
        episodes = max(1 << int(np.log2(most)), COUNT)
        iterations = int(np.clip(affordable / episodes, _FEWEST_ITERATIONS, _MOST_ITERATIONS))
        tables = _stage_tables(settings, timing)
        window = range(tables.max() + 1)
        blur = float(rng.choice([0.1, 0.3, 0.6]))
        if is_warm and timing.loop_to is None and rng.random() < 0.6:
            length = int(rng.choice([1, 2, 3, 5]))
            # Early stages count for more, and differ more from the rest.
            first = int(max(timing.stages - length + 1, 1) * rng.random() ** 2)
            tables = np.arange(timing.stages)
            window = range(first, first + length)
            blur = float(rng.choice([0.6, 1]))
        if is_warm:
            settings = settings._replace(is_blind=False)
        return cls(settings, iterations, episodes, tables, window, blur)

    def work(self, problem: SampledProblem) -> float:
        """The work of the run, in draws."""
        return _COST * len(self.schedule()) * self.episodes * problem.draws

    def schedule(self) -> Floats:
        """A row for each iteration, with the columns that the kernel names.

        A run for stochastic rules has as many iterations again, in which those settle.
        """
        settings = self.settings
        count = self.iterations
        rows = np.zeros((2 * count if self.resolution > 0 else count, 6))
        cooling, settling = rows[:count], rows[count:]
        # The temperature reaches 0 before the end, so the last iterations maximise the mean.
        fractions = np.linspace(1, -0.4, count).clip(min=0)
        cooling[:, kernels.TEMPERATURE] = settings.temperature * fractions
        cooling[:, kernels.DECAY] = settings.decay
        cooling[:, kernels.CAUTION] = settings.caution
        rows[:, kernels.NOISE] = settings.noise
        # The first two iterations take no step. They only set the baselines and the scales.
        rows[2:, kernels.STEP] = settings.step * (100 / count) ** 0.5
        # Ever smaller steps average the greedy choices, and so settle where those would alternate.
        shrinking = np.geomspace(1, self.resolution or 1, len(settling))
        settling[:, [kernels.STEP, kernels.NOISE]] *= shrinking[:, None]
        ascents = count // 2 if self.ascends else 0
        if ascents:
            rows[-ascents:, kernels.ASCENT] = np.geomspace(1, 0.03, ascents)
        return rows


def _stage_tables(settings: AnnealingSettings, timing: Timing) -> Ints:
    """Each stage has its own table, or the later ones repeat, which gives each more samples."""
    prefix, period = settings.prefix, settings.period
    if period == 0:
        return np.arange(timing.stages)
    if timing.loop_to is not None:  # the repetition must fit the controller's loop
        period = math.gcd(period, timing.stages - timing.loop_to)
        prefix = min(prefix, timing.loop_to)
    return repeating(timing.stages, prefix, period)


def anneal(
    stop: Ints,
    problem: SampledProblem,
    team: Sequence[AgentRules],
    groups: Sequence[LearningGroup],
    credit: Any,
    run: AnnealingRun,
    rng: np.random.Generator,
) -> list[AgentRules]:
    """The team with new rules for the agents of `groups`.

    `credit` is a sparse matrix `[agents + 1, terms]` of the terms that score each agent, and last
    of those that score all.
    """

    def is_late() -> bool:
        """A run that is cut short still gives its rules, unless writing them takes too long."""
        return bool(stop[0]) and len(groups) > _MANY_GROUPS

    policy, shapes = _blank_policy(problem, team, groups, run)
    lanes = min(problem.lanes, run.episodes)
    scoring = _credit(problem, groups, credit, run.settings.trace, rng)
    learning, probabilities = _learning(problem, policy, groups, shapes, run, lanes)

    # Where the team is paid only if few act, random rules never earn anything to learn from.
    has_favourite = rng.random() < (0.5 if run.resolution else 0.1)
    favourite = rng.random() if has_favourite else None
    for group, probability in zip(groups, probabilities, strict=True):
        if is_late():
            return list(team)
        probability[:] = _first_rules(probability.shape, group.base, run, favourite, rng)

    course = kernels.AnnealingCourse(
        run.schedule(), run.episodes // lanes, int(rng.integers(2**63))
    )
    program = problem.draw_program(rng)
    kernels.anneal(program, policy, problem.batch(lanes), scoring, learning, course, stop)

    result = list(team)
    for group, probability in zip(groups, probabilities, strict=True):
        if is_late():
            return list(team)
        if run.settings.is_blind:  # only the rules of the first observation were used
            probability[:] = probability[:, :1]
        rules = _last_rules(probability[run.stage_tables], run.resolution)
        for agent in group.agents:
            result[agent] = rules
    return result


def _blank_policy(
    problem: SampledProblem,
    team: Sequence[AgentRules],
    groups: Sequence[LearningGroup],
    run: AnnealingRun,
) -> tuple[SamplerPolicy, list[_RulesShape]]:
    """The team's policy with a blank table for each group, and the shapes of those."""
    tables = int(run.stage_tables.max()) + 1
    laid_out: list[AgentRules | DrawTable] = list(team)
    shapes = []
    for group in groups:
        present = team[group.agents[0]]
        choices = present.actions * group.memory
        shapes.append(_RulesShape(tables, present.observations + 1, group.memory, choices))
        table = _blank_table(shapes[-1], problem.timing.stages)
        for agent in group.agents:
            laid_out[agent] = table
    policy = problem.policy(laid_out)
    if run.settings.is_blind:
        for group in groups:
            policy.agents[list(group.agents), OBSERVATION_STRIDE] = 0
    return policy, shapes


def _blank_table(shape: _RulesShape, stages: int) -> DrawTable:
    """A table with an entry for every choice in every rule. The kernel writes its thresholds."""
    padded_choices = np.arange(1 << shape.bits, dtype=np.int32).clip(max=shape.choices - 1)
    action, next_memory = np.divmod(padded_choices, shape.memory)
    rows = stages * shape.observations * shape.memory
    outcome = np.tile(action + (next_memory << NEXT_MEMORY_BIT), rows)
    threshold = np.full(outcome.size, CERTAIN, np.uint32)
    return DrawTable(shape.bits, threshold, outcome, shape.memory, shape.choices // shape.memory)


def _learning(
    problem: SampledProblem,
    policy: SamplerPolicy,
    groups: Sequence[LearningGroup],
    shapes: Sequence[_RulesShape],
    run: AnnealingRun,
    lanes: int,
) -> tuple[kernels.Learning, list[Floats]]:
    """A new run's state, and each group's view `[table, observation, memory, choice]` into it.

    It also points the learners' decisions at the tables that their stages share.
    """
    probability = np.zeros(policy.outcome.size)
    table_of = run.stage_tables[problem.timing.stage_of]  # [decisions]
    blocks: list[tuple[int, ...]] = []
    block_of = []
    views = []
    for group, shape in zip(groups, shapes, strict=True):
        first = int(policy.first[group.agents[0], 0])
        size = (shape.observations * shape.memory) << shape.bits
        policy.first[list(group.agents)] = first + size * table_of
        block_of += [len(blocks) + table_of] * len(group.agents)
        for table in range(shape.tables):
            start = first + table * size
            blocks.append((start, start + size, shape.choices, shape.bits, table in run.window))
        padded = probability[first : first + shape.tables * size].reshape(*shape[:3], -1)
        views.append(padded[..., : shape.choices])
    keys = problem.baseline_keys.first_key[-1]
    learning = kernels.Learning(
        blocks=np.array(blocks),
        block_of=np.array(block_of),
        probability=probability,
        sums=np.zeros((probability.size, 2)),
        squares=np.zeros((len(blocks), 2)),
        spread=np.ones(len(blocks)),
        baseline=np.zeros((problem.timing.decisions, keys + MARGIN), np.float32),
        later=np.zeros((2, problem.network.num_terms, lanes), np.float32),
        scores=np.zeros((3, lanes), np.float32),
    )
    return learning, views


def _credit(
    problem: SampledProblem,
    groups: Sequence[LearningGroup],
    credit: Any,
    trace: float,
    rng: np.random.Generator,
) -> kernels.Credit:
    learners = np.array([agent for group in groups for agent in group.agents], np.int64)
    rows = credit[np.append(learners, problem.network.num_agents)]
    keys = problem.baseline_keys
    discount = problem.timing.discount
    return kernels.Credit(
        learners=learners,
        term_start=np.array(rows.indptr, np.int64),
        terms=np.array(rows.indices, np.int64),
        key_start=keys.edge_start,
        key_edges=keys.edges,
        first_key=keys.first_key,
        trace=trace * discount,
        discount=discount,
        risk=problem.scaled_risk,
        widest_tilt=float(rng.choice(_TILTS)) if problem.risk else 0.0,
    )


def _first_rules(
    shape: tuple[int, ...],
    base: AgentRules | None,
    run: AnnealingRun,
    favourite: float | None,
    rng: np.random.Generator,
) -> Floats:
    """Random rules, or `base` with some of them mixed in.

    A `favourite` from 0 to 1 picks one action, which the random rules then nearly always take.
    """
    tables, _, memory, choices = shape
    action, next_memory = np.divmod(np.arange(choices), memory)
    rules = rng.standard_exponential(shape) ** rng.choice([0.3, 1, 2])
    if memory > 1 and rng.random() < 0.5:  # random moves would blur the memory within a few stages
        keeps_memory = next_memory == np.arange(memory)[:, None]
        rules *= 0.15 + keeps_memory
    if favourite is not None:
        is_favourite = action == int(favourite * choices) // memory
        rules *= run.settings.noise / 4 + is_favourite
    rules /= rules.sum(axis=3, keepdims=True)
    if base is None:
        return rules
    given = base.with_memory(memory).table()[:tables].reshape(shape)
    blur = np.array([run.blur if table in run.window else 0.0 for table in range(tables)])
    blur = blur.reshape(-1, 1, 1, 1)
    return blur * rules + (1 - blur) * given


def _last_rules(probability: Floats, resolution: float) -> AgentRules:
    """The likeliest choices, or with a `resolution` all that have that share of their chance."""
    memory = probability.shape[2]
    if not resolution:
        return Choices(probability.argmax(axis=3), probability.shape[3] // memory).rules()
    least = resolution * probability.max(axis=3, keepdims=True)
    table = np.where(probability < least, 0, probability)
    table /= table.sum(axis=3, keepdims=True)
    return AgentRules.from_table(table.reshape(*table.shape[:3], -1, memory))
