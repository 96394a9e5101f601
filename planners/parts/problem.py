"""A task on independent parts, in the form that the search's jobs need.

The *criteria* are the totals that count: the reward of each model, and then each limited metric
with a minus sign. With a list of models, an agent is in one part of each.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from decpomdp_envs import limits
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.model.factored.independent.coupling import Automaton
from decpomdp_envs.model.factored.independent.decomposition import Decomposition, Kind
from decpomdp_envs.sparse import Floats, Ints
from planners.evaluation.infinite import cut_horizon
from planners.factored.structure import numbered
from planners.factored.timing import Timing
from planners.parts.feedback import SharedCount
from planners.runtime.task import Task
from planners.runtime.unmasking import original_rows, unmasked
from planners.tabular.choices import Choices
from planners.tabular.responses.fixed_size import occupancy
from planners.tabular.responses.folding import Dynamics, Folder
from planners.tabular.responses.pomdp import Pomdp

_PERIOD = 12  # of a loop: room for periods 1, 2, 3, 4 and 6
_REMAINDER = 0.05  # the share of an infinite horizon's weight that is left to the loop
_STAGES = (2 * _PERIOD, 10 * _PERIOD)  # the fewest and the most, over an infinite horizon
_MOST_FOLDED = 5_000_000  # entries of one stage


class View(NamedTuple):
    """A part as one of its agents meets it."""

    pomdp: Pomdp
    cells: Ints  # for each of its rewards but the start's, the place in `[decision, outcome row]`


class PartTables:
    """The tables of one kind of part, without masks.

    Attributes:
        features: Sparse `[joint action and state, feature]`.
        own: `[criterion, feature]`, what the part earns alone.
    """

    def __init__(self, kind: Kind, own: Floats, timing: Timing) -> None:
        self.model, self.own, self._timing = unmasked(kind.model), own, timing
        self._world, (row_start, column, amount) = Dynamics.of(self.model, 0.0), kind.features
        shape = (kind.model.expected_reward.size, kind.width)
        rows = original_rows(kind.model)
        self.features = scipy.sparse.csr_array((amount, column, row_start), shape)[rows]
        self._by_feature = self.features.T.tocsr()
        self._stage_of = timing.stage_of
        self._last: Any = (None, [], None)  # the latest view, with its place and teammates
        self._alone = self._folded_alone() if self.model.num_agents == 1 else None

    def view(self, team: Sequence[AgentRules], place: int) -> View:
        """For the agent at `place` among the part's agents, which have these rules."""
        if self._alone is not None:
            return self._alone
        others = [own for k, own in enumerate(team) if k != place]
        last_place, last_others, view = self._last
        if place == last_place and all(map(operator.is_, others, last_others)):
            return view
        folder, loops = Folder(self._world, team, place, _MOST_FOLDED), self._timing.loop_to
        stages = list(folder.stages(self._stage_of.tolist(), keeps_keys=loops is not None))
        keys = np.concatenate([own.next_keys for own in stages[:-1]])
        self._last = (place, others, view := self._view(Pomdp.of(stages), folder.rows(keys)))
        return view

    def mean_features(self, team: Sequence[AgentRules]) -> tuple[Floats, float]:
        """`[feature, decision]` under these rules, and the work that it took."""
        team = team or [constant_rules(self._timing.stages, 2, 1, 0)]
        (pomdp, cells), shape = self.view(team, 0), (self._stage_of.size, self.features.shape[0])
        taken = occupancy(pomdp, team[0], self._stage_of)
        used = np.bincount(cells.ravel(), taken.ravel(), math.prod(shape)).reshape(shape)
        work = 100 + cells.size * (4 + team[0].memory) / 300 + 20 * shape[0] * (len(team) - 1)
        return self._by_feature @ used.T, work

    def idle_action(self, place: int) -> int:
        """The action of an agent that earns the part most at once, over all states."""
        paid = (self.features @ self.own.sum(axis=0)).reshape(*self._world.actions, -1)
        return int(np.moveaxis(paid, place, 0).reshape(paid.shape[place], -1).mean(axis=1).argmax())

    def _view(self, pomdp: Pomdp, rows: Ints) -> View:
        return View(pomdp, rows + self.features.shape[0] * pomdp.decision_of_key[:, None])

    def _folded_alone(self) -> View:
        """Keys are numbered as they are first reached, so all decisions can share their rows."""
        (actions,), (sights,) = self._world.actions, self._world.observations
        folder = Folder(self._world, [constant_rules(1, sights, actions, 0)], 0, 2**62)
        start = whole = folder.start()
        counts = [1, start.next_keys.size]
        while len(counts) <= self._stage_of.size + 1:
            if len(counts) == 2 or counts[-1] > counts[-2]:
                whole = folder.stage(keys := whole.next_keys, 0, keys)
            counts.append(whole.next_keys.size)
        short, counts = Pomdp.of([start, whole, folder.stage(keys, None)]), counts[:-1]
        numbers = np.concatenate([np.arange(own) for own in counts[1:]])
        pomdp = short._replace(
            first_row=short.first_row.repeat([1, len(counts) - 2, 1]),
            first_key=np.cumsum([0, *counts, 0]),
        )
        return self._view(pomdp.paying(whole.reward[numbers]), folder.rows(keys)[numbers])


class Part(NamedTuple):
    """One part, with the steps of couplings that read it."""

    tables: PartTables
    agents: tuple[int, ...]
    span: slice  # of its features, among those of all parts
    steps: list[tuple[int, int]]  # a coupling's number, and the step


class Coupling(NamedTuple):
    """A term over several parts, with the sign that its criterion gives it."""

    criterion: int
    columns: Ints
    automaton: Automaton


class Problem:
    """What all jobs of one search share.

    Attributes:
        weights: What each decision counts. In a loop, the last lap stands for all later ones too.
        places: For each agent, its parts, each with the agent's place among the part's agents.
        sharers: For each agent, those that must have its rules, with itself.
        colours: For each agent, a number that is equal where the model treats them alike.
        alike: For each colour, its agents that share their rules with none.
    """

    def __init__(
        self, task: Task, models: Sequence[Decomposition], counts: Sequence[SharedCount] = ()
    ) -> None:
        self.timing, self.period, self.counts = _timing(task), task.shape.period, counts
        limits.require_memory(
            self.timing.decisions * sum(map(_bytes_a_decision, models)),
            f"planning {self.timing.decisions:,} decisions part by part",
            "use a shorter horizon, or an infinite one with a discount",
        )
        self.is_deterministic = task.shape.deterministic
        self.weights, self.memory = _weights(self.timing), task.shape.memory
        self.num_agents, self.goals = task.given_model.num_agents, len(models)
        self.criteria = self.goals + len(task.objective.constraints)
        self.parts, self.couplings, self.width = list[Part](), list[Coupling](), 0
        for number, model in enumerate(models):
            limited = enumerate(task.objective.constraints, self.goals)
            self._add(model, {0: number} | {model.totals.index(name): k for k, name in limited})
        self.places = defaultdict[int, list[tuple[int, int]]](list)
        for number, part in enumerate(self.parts):
            for place, agent in enumerate(part.agents):
                self.places[agent].append((number, place))
        groups = {group[0]: group for group in task.shape.shared}
        self.sharers = [groups.get(leader, (leader,)) for leader in task.leaders]
        self.leaders = sorted(set(task.leaders))
        self.colours = numbered(map(self._look, range(self.num_agents))).tolist()
        self.alike = defaultdict[int, list[int]](list)
        for agent in self.leaders:
            self.alike[self.colours[agent]] += [agent] * (len(self.sharers[agent]) == 1)

    @cached_property
    def has_lone_agents(self) -> bool:
        """Whether no part has more than one agent."""
        return all(len(part.agents) <= 1 for part in self.parts)

    @property
    def is_separable(self) -> bool:
        """Whether each part can be planned on its own, for given prices."""
        is_shared = len(self.leaders) < self.num_agents
        return not (self.couplings or self.counts or is_shared or self.goals > 1)

    def _add(self, model: Decomposition, criterion_of: dict[int, int]) -> None:
        first, kinds = len(self.parts), []
        for kind in model.kinds:
            own = np.zeros((self.criteria, kind.width))
            for total, criterion in criterion_of.items():
                own[criterion, total] = -1 if total else 1
            kinds.append(PartTables(kind, own, self.timing))
        offsets = (self.width + model.offsets).tolist()
        for number, (agents, kind_number) in enumerate(
            zip(model.agents, model.kind_of, strict=True)
        ):
            self.parts.append(
                Part(kinds[kind_number], agents, slice(*offsets[number : number + 2]), [])
            )
        for total, _, parts, columns, automaton in model.couplings:
            if total in criterion_of:
                for step, part in enumerate(parts.tolist()):
                    self.parts[first + part].steps.append((len(self.couplings), step))
                signed = automaton._replace(amount=(-1 if total else 1) * automaton.amount)
                self.couplings.append(Coupling(criterion_of[total], self.width + columns, signed))
        self.width = offsets[-1]

    def _look(self, agent: int) -> tuple[object, ...]:
        parts = ((self.parts[number], place) for number, place in self.places[agent])
        return (
            self.memory and self.memory[agent],
            *(
                (own.tables, place, *(coupling for coupling, _ in own.steps))
                for own, place in parts
            ),
        )


def constant_rules(stages: int, sights: int, actions: int, action: int | Ints) -> AgentRules:
    """Rules that take one `action`, or one for each stage, whatever they observe."""
    codes = np.zeros((stages, sights, 1), np.int64) + np.reshape(action, (-1, 1, 1))
    return Choices(codes, actions).rules()


def _bytes_a_decision(model: Decomposition) -> int:
    """Roughly, for two jobs at a time and the plans that are kept."""
    states = sum(int(own.automaton.states.sum()) for own in model.couplings)
    rows = [own.model.expected_reward.size for own in model.kinds]
    return 32 * states + 16 * sum(rows) + 100 * max(rows) + 200 * int(model.offsets[-1]) + 20_000


def _timing(task: Task) -> Timing:
    discount, initial = task.given_model.discount, task.initial
    if task.horizon < math.inf:
        return Timing.of(task)
    length = int(np.clip(cut_horizon(discount, _REMAINDER), *_STAGES))
    if task.shape.period:
        return Timing(task.shape.period, 0, 2 * max(length, 2 * task.shape.period), discount, True)
    prefix, period = length - _PERIOD, _PERIOD
    if initial is not None and initial.loop_to is not None:
        prefix, own = max(prefix, initial.loop_to), initial.stages - initial.loop_to
        period = period if period % own == 0 else own
    return Timing(prefix + period, prefix, prefix + period + max(length, period), discount, True)


def _weights(timing: Timing) -> Floats:
    weights = timing.discount ** np.arange(timing.decisions, dtype=float)
    if timing.is_cut:
        lap = timing.stages - (timing.loop_to or 0)
        weights[-lap:] /= 1 - timing.discount**lap
    return weights
