"""Exact values on a model with independent parts, at a cost that is linear in their number.

The idea. No part's transitions or observations depend on another part, and an agent acts only on
what it observes. So under any controller the parts are independent Markov chains, and only the
reward and the metrics tie them together. The joint distribution is never needed:

- A term that reads one part has a mean that this part's distribution gives.
- A term that reads several parts is a weighted automaton, which reads one symbol from each of them.
  The symbols are independent, so the term's mean is a product of small matrices, one for each part.

The data. A `Decomposition` lists the parts and their *features*: the few numbers whose means are
all that the terms need of a part. A *total* is the discounted sum of the reward or of one metric.

    features   [features of all parts, decisions]   their means, from a `PartPass` for each part
    amounts    [totals, decisions]                  the mean amount that each decision adds
    total      [totals]                             the discounted sum of the amounts so far

The steps. `totals` takes the decisions in blocks. For each block it advances every part
(`part_forward.py`), turns the features into amounts (`_amounts`), and adds those up. It stops early
once the remainder is lost in rounding, and skips ahead once the parts repeat themselves (`_Cycle`).
`averages` takes the features from the cycle that each part tends to (`limit_cycle.py`).
`visits` and `used_rules` run the same passes, and ask which rules they met.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from decpomdp_envs import Controller, InputError, TooLargeError
from decpomdp_envs.accessors import rules_of, stage_at
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.model.factored.independent.coupling import Automaton
from decpomdp_envs.model.factored.independent.decomposition import Coupling, Decomposition
from decpomdp_envs.sparse import Bools, Floats, Ints
from planners.evaluation.infinite import SMALLEST_WEIGHT, cut_horizon
from planners.evaluation.limit_cycle import LONGEST_CYCLE, limit_features, too_long
from planners.evaluation.part_forward import SETTLED, PartPass
from planners.runtime.budget import heed_deadline
from planners.runtime.compiling import kernel
from planners.runtime.value_scale import total_weight

_ROUNDING = 1e-17  # a smaller share of a total cannot change a float64
_BLOCK = 60  # decisions at a time; many short cycles divide it
_CYCLE_BLOCK = 2000  # decisions at a time, of a cycle that is known
_MOST_DECISIONS = 20_000_000  # that are followed one by one
_PATIENCE = 200_000  # decisions, over all passes, in which a longer horizon must begin to repeat
_LEAST_PATIENCE = 6000  # decisions for each pass


def totals(
    parts: Decomposition, controller: Controller, discount: float, horizon: int | float
) -> Floats:
    """The mean discounted total of the reward, and then of each metric."""
    passes = _passes(parts, controller)
    distinct = list(dict.fromkeys(passes))
    patience = max(_PATIENCE / len(distinct), _LEAST_PATIENCE)
    largest = _largest_amounts(parts)
    total = np.zeros(len(parts.totals))
    cycle: _Cycle | None = None
    decision = 0
    while decision < horizon:
        weight = discount**decision
        most_left = largest * weight * total_weight(discount, horizon - decision)
        if (most_left <= _ROUNDING * np.abs(total)).all() or weight < SMALLEST_WEIGHT:
            break

        if cycle is not None and cycle.has_closed(most_left, total):
            # Each repeat earns what the cycle did, but for the discount, and leaves the parts as
            # they are now. So the passes can go on from here for any decisions that are left over.
            repeats = math.inf if horizon == math.inf else (horizon - decision) // cycle.length
            total += cycle.earned * _weight_of_repeats(discount, cycle.length, repeats)
            if repeats == math.inf:
                break
            decision += int(repeats) * cycle.length
            cycle = None
            continue

        # As in Brent's method, a stretch is given up once it is as long as all that came before
        # it. The stretches thus double, and one begins late enough and lasts long enough to close.
        is_looping = decision >= controller.stages
        if is_looping and (cycle is None or 2 * cycle.length > decision):
            cycle = _Cycle(distinct, total.size)
            if decision - controller.stages > patience:
                _require_an_end(decision, discount, horizon)

        block = _block(controller, decision, horizon)
        amounts = _amounts(parts, passes, _stages(controller, block))
        earned = amounts @ discount ** np.array(block, float)
        if cycle is not None:
            cycle.extend(amounts, earned)
        total += earned
        decision = block.stop
    return total


def averages(parts: Decomposition, controller: Controller) -> Floats:
    """The long-run mean per decision of the reward, and then of each metric.

    The parts are independent at each decision, but not at a decision that is picked at random: two
    that take turns never act together. So a term is averaged over the common cycle of the parts
    that it reads, and is not computed from their average distributions.
    """
    passes = _passes(parts, controller)
    loop_to = stage_at(controller, controller.stages)
    by_pass = {
        part_pass: limit_features(part_pass, controller.stages, loop_to)
        for part_pass in dict.fromkeys(passes)
    }
    cycles = [by_pass[part_pass] for part_pass in passes]
    average: Floats = np.sum([cycle[: len(parts.totals)].mean(axis=1) for cycle in cycles], axis=0)

    by_length = defaultdict[int, list[Coupling]](list)
    for coupling in parts.couplings:
        by_length[math.lcm(*(cycles[part].shape[1] for part in coupling.parts))].append(coupling)
    if (longest := max(by_length, default=0)) > LONGEST_CYCLE:
        raise too_long(f"the parts repeat themselves together only every {longest:,} decisions")
    for length, couplings in by_length.items():
        for first in range(0, length, _CYCLE_BLOCK):
            block = np.arange(first, min(first + _CYCLE_BLOCK, length))
            features = np.vstack([cycle.take(block % cycle.shape[1], axis=1) for cycle in cycles])
            for coupling in couplings:
                heed_deadline()
                paid = _mean_of_term(coupling.automaton, coupling.columns, features)
                average[coupling.total] += paid.sum() / length
    return average


def teams_of(parts: Decomposition, controller: Controller) -> list[tuple[int, list[AgentRules]]]:
    """Each part's kind and rules. Parts that are alike in both have the very same list."""
    rules = rules_of(controller)
    shared: dict[tuple[int, ...], tuple[int, list[AgentRules]]] = {}
    teams = []
    for agents, kind in zip(parts.agents, parts.kind_of, strict=True):
        key = (kind, *(id(rules[agent]) for agent in agents))
        if key not in shared:
            team = [rules[agent].trimmed() for agent in agents]
            shared[key] = kind, team or [_idle_rules(controller.stages)]
        teams.append(shared[key])
    return teams


def visits(parts: Decomposition, controller: Controller, decisions: int | float) -> list[Floats]:
    """For each agent, how often it uses each `[stage, observation, memory]` in that many decisions.

    Over an infinite horizon, it ends once nothing new can be reached.
    """
    return _visits(parts, controller, decisions, ends_early=decisions == math.inf)


def used_rules(parts: Decomposition, controller: Controller, decisions: int | float) -> list[Bools]:
    """For each agent, whether it may use each `[stage, observation, memory]`."""
    return [counts > 0 for counts in _visits(parts, controller, decisions, ends_early=True)]


def _visits(
    parts: Decomposition, controller: Controller, decisions: int | float, *, ends_early: bool
) -> list[Floats]:
    passes = _passes(parts, controller)
    for part_pass in dict.fromkeys(passes):
        reached: set[int] = set()
        decision = 0
        while decision < decisions:
            # In the loop, every block has the same stages. So if a block has begun at each of
            # these nodes before, all that can follow them has been met.
            if ends_early and decision >= controller.stages:
                keys = part_pass.keys.tolist()
                if reached.issuperset(keys):
                    break
                reached.update(keys)
            block = _block(controller, decision, decisions)
            part_pass.advance(_stages(controller, block))
            decision = block.stop
    by_agent: dict[int, Floats] = {}
    for agents, part_pass in zip(parts.agents, passes, strict=True):
        by_agent.update(zip(agents, part_pass.visits(), strict=False))  # leaves out an idle agent
    return [by_agent[agent] for agent in range(controller.num_agents)]


def _passes(parts: Decomposition, controller: Controller) -> list[PartPass]:
    """A forward pass for each part. Parts of one kind that have the same rules share theirs."""
    teams = teams_of(parts, controller)
    distinct = {id(team): (kind, team) for kind, team in teams}
    passes = {key: PartPass(parts.kinds[kind], team) for key, (kind, team) in distinct.items()}
    return [passes[id(team)] for _, team in teams]


def _idle_rules(stages: int) -> AgentRules:
    """The rules of the idle agent that the model of a part without agents has."""
    zeros = np.zeros((stages, 2, 1), np.int64)
    return AgentRules.from_choices(zeros, zeros, 1)


def _block(controller: Controller, first: int, decisions: int | float) -> range:
    """The decisions that are made together: some of the stages, and after those whole laps."""
    if first < controller.stages:
        return range(first, int(min(first + _BLOCK, controller.stages, decisions)))
    lap = controller.stages - (controller.loop_to or 0)
    length = math.lcm(lap, _BLOCK) if lap <= _BLOCK else lap
    return range(first, int(min(first + length, decisions)))


def _stages(controller: Controller, block: range) -> Ints:
    return np.array([stage_at(controller, decision) for decision in block])


def _amounts(parts: Decomposition, passes: Sequence[PartPass], stages: Ints) -> Floats:
    """Advance each part by these stages. Returns the mean amounts, `[totals, decisions]`."""
    means = {part_pass: part_pass.advance(stages) for part_pass in dict.fromkeys(passes)}
    features = np.vstack([means[part_pass] for part_pass in passes])
    # A part's first features are what it adds to each total by itself.
    local_features = parts.offsets[:-1, None] + np.arange(len(parts.totals))
    amounts: Floats = features[local_features].sum(axis=0)
    for coupling in parts.couplings:
        heed_deadline()
        amounts[coupling.total] += _mean_of_term(coupling.automaton, coupling.columns, features)
    return amounts


@kernel
def _mean_of_term(automaton: Automaton, first_symbols: Ints, features: Floats) -> Floats:
    """The mean of a term that reads several parts, at each decision.

    This is the forward algorithm on the term's automaton. `before[state, decision]` is the mean
    weight of the paths to a state. A step's symbol is independent of the path so far, so an edge
    multiplies that mean by its weight and by the symbol's probability. That probability is the
    feature `first_symbols[step] + symbol`.
    """
    decisions = features.shape[1]
    before = np.ones((1, decisions))
    for step in range(first_symbols.size):
        after = np.zeros((automaton.states[step + 1], decisions))
        for edge in range(automaton.spans[step, 0], automaton.spans[step, 1]):
            source = before[automaton.source[edge]]
            target = after[automaton.target[edge]]
            weight = automaton.weight[edge]
            probability = features[first_symbols[step] + automaton.symbol[edge]]
            for decision in range(decisions):
                target[decision] += weight * probability[decision] * source[decision]
        before = after
    mean = np.zeros(decisions)
    for state in range(automaton.amount.size):
        for decision in range(decisions):
            mean[decision] += automaton.amount[state] * before[state, decision]
    return mean


def _largest_amounts(parts: Decomposition) -> Floats:
    """The most that one stage can add to each total, or take from it."""
    count = len(parts.totals)
    by_kind = np.zeros((len(parts.kinds), count))
    for largest, kind in zip(by_kind, parts.kinds, strict=True):
        _, feature, amount = kind.features
        is_total = feature < count
        np.maximum.at(largest, feature[is_total], np.abs(amount[is_total]))
    shared = np.abs(parts.shared_range).max(axis=1)
    return np.asarray(by_kind[list(parts.kind_of)].sum(axis=0) + shared)


class _Cycle:
    """A stretch of whole laps, which all later stretches may turn out to repeat.

    Attributes:
        length: The number of its decisions so far.
        earned: What they added to each total.
    """

    def __init__(self, passes: Sequence[PartPass], totals: int) -> None:
        self._starts = [(part_pass, part_pass.keys, part_pass.mass) for part_pass in passes]
        self._pays = np.zeros(totals, bool)
        self.length = 0
        self.earned = np.zeros(totals)

    def extend(self, amounts: Floats, earned: Floats) -> None:
        """Add a block of decisions, given their amounts and the discounted sums of those."""
        self._pays |= amounts.any(axis=1)
        self.length += amounts.shape[1]
        self.earned += earned

    def has_closed(self, most_left: Floats, total: Floats) -> bool:
        """Whether repeating the stretch errs by no more than rounding does.

        Probability that is still fading may be tiny and yet pay much, so it is weighed with the
        most that the remainder can pay.
        """
        fading_mass = 0.0
        for part_pass, first_keys, first_mass in self._starts:
            fading = part_pass.fading_since(first_keys, first_mass)
            if fading is None:
                return False
            fading_mass += fading.mass
        is_negligible = fading_mass * most_left <= SETTLED * np.abs(total)
        return bool(is_negligible[self._pays].all())


def _weight_of_repeats(discount: float, length: int, repeats: int | float) -> float:
    """The weight of that many repeats of a stretch, as a multiple of the stretch's own."""
    all_repeats = total_weight(discount, repeats * length)
    return discount**length * all_repeats / total_weight(discount, length)


def _require_an_end(done: int, discount: float, horizon: int | float) -> None:
    """Refuse a horizon that is too long to follow to its end."""
    needed = horizon if discount == 1 else min(horizon, cut_horizon(discount, _ROUNDING))
    if needed - done > _MOST_DECISIONS:
        # Tables solve an infinite horizon at once, so `evaluate` may go on to them.
        raise (TooLargeError if horizon == math.inf else InputError)(
            f"the model's parts do not repeat themselves within {done:,} decisions, so an exact "
            f"value would have to follow {needed:,}; use a shorter horizon or a lower discount"
        )
