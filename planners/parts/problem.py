"""A task on independent parts, in the form that the search's jobs need.

The `Decomposition` of a model gives its parts as small tabular models. All that the rest of the
team can notice of a part at one decision is the mean of a few numbers, its *features*: what it
earns alone, and the probabilities of the symbols that shared terms read from it. A term that reads
several parts is a *coupling*. This module adds three things to that:

- The *criteria*, which are the totals that count, each signed so that more is better. The reward of
  each model comes first, and these are the *goals*. Then come the limits of each model. What a
  team reaches on a criterion is its *level*.
- A fixed number of *decisions*, each with a weight, so that every total is a finite weighted sum.
  Several decisions use the same *stage* of a controller if it loops.
- Each part as the POMDP that one of its agents faces, with the rewards left open.

With a list of models, the parts of all models stand side by side, and an agent is in one part of
each. An agent's *place* is its position among the agents of a part. A *row* of a part is a joint
action with a state.

Under a risk, the first feature also holds the part's *risk premium*: its entropic value less its
mean. For the average reward, the features are those of the cycle that the part tends to. Either way
the levels are still sums of features, so only `PartTables` and the responses know the measure.
"""

import contextlib
import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from decpomdp_envs import Controller, DecPOMDP, TooLargeError, limits
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.model.factored.independent.coupling import Automaton
from decpomdp_envs.model.factored.independent.decomposition import (
    Decomposition,
    Kind,
    paying_model,
)
from decpomdp_envs.sparse import Floats, Ints, SparseRows
from planners.evaluation.exact import value_on_tables
from planners.evaluation.infinite import cut_horizon
from planners.evaluation.limit_cycle import limit_features
from planners.evaluation.part_forward import PartPass
from planners.factored.structure import numbered
from planners.factored.timing import Timing
from planners.parts.feedback import SharedCount
from planners.runtime.task import Task
from planners.runtime.unmasking import original_rows, unmasked
from planners.tabular.choices import Choices
from planners.tabular.responses.fixed_size import occupancy
from planners.tabular.responses.folding import Dynamics, Folder, Unfinished
from planners.tabular.responses.pomdp import Pomdp

_PERIOD = 12  # of a loop: room for periods 1, 2, 3, 4 and 6
_REMAINDER = 0.05  # the share of an infinite horizon's weight that is left to the loop
_FEWEST_STAGES, _MOST_STAGES = 2 * _PERIOD, 10 * _PERIOD  # over an infinite horizon
_MOST_FOLDED = 5_000_000  # entries of one stage


class PartView(NamedTuple):
    """A part as one of its agents meets it, with the teammates folded into the hidden state.

    The hidden states are the *keys* of `Pomdp`. Given rewards `[decision, row]`, those of the POMDP
    are `rewards.take(cells)`, so one view serves for any effect of the other parts.
    """

    pomdp: Pomdp
    cells: Ints  # [keys of all decisions, actions], each a flat index into `[decision, row]`


class _CachedView(NamedTuple):
    place: int
    teammates: list[AgentRules]
    view: PartView


class PartTables:
    """The tables of one kind of part, which all alike parts share.

    Attributes:
        model: The part's dynamics, without masks.
        features: Sparse `[row, feature]`.
        local_gains: `[criterion, feature]`, what each feature adds apart from the couplings.
        paying_model: Under a risk, the same with the reward of each outcome. Otherwise None.
    """

    def __init__(self, kind: Kind, local_gains: Floats, timing: Timing, risk: float) -> None:
        self.model = unmasked(kind.model)
        self.local_gains = local_gains
        row_start, column, amount = kind.features
        shape = (kind.model.expected_reward.size, kind.width)
        features = scipy.sparse.csr_array((amount, column, row_start), shape)
        self.features = features[original_rows(kind.model)]
        self._by_feature = self.features.T.tocsr()
        self.paying_model: DecPOMDP | None = None
        if risk:
            self.paying_model = unmasked(paying_model(kind.network, timing.discount))
            self._risky_dynamics = Dynamics.of(self.paying_model, 0.0, risk)
        rows = SparseRows(
            self.features.indptr.astype(np.int64),
            self.features.indices.astype(np.int64),
            self.features.data,
        )
        self._unmasked_kind = kind._replace(model=self.model, features=rows)
        self._risk = risk
        self._timing = timing
        self._stage_of = timing.stage_of
        self._dynamics = Dynamics.of(self.model, 0.0)
        self._latest: _CachedView | None = None
        self._lone_view = self._view_without_teammates() if self.model.num_agents == 1 else None

    def view(self, team: Sequence[AgentRules], place: int) -> PartView:
        """The view of the agent at `place`, if the part's agents have these rules."""
        if self._lone_view is not None:
            return self._lone_view
        teammates = [rules for other, rules in enumerate(team) if other != place]
        latest = self._latest  # read once, since a job in another thread may replace it
        if (
            latest is not None
            and latest.place == place
            and all(map(operator.is_, teammates, latest.teammates))
        ):
            return latest.view
        folder = Folder(self._dynamics, team, place, _MOST_FOLDED)
        loops = self._timing.loop_to is not None
        stages = list(folder.stages(self._stage_of.tolist(), keeps_keys=loops))
        keys = np.concatenate([stage.next_keys for stage in stages[:-1]])
        view = self._view_of(Pomdp.of(stages), folder.rows(keys))
        self._latest = _CachedView(place, teammates, view)
        return view

    def utility_pomdp(self, team: Sequence[AgentRules], place: int, usual: float) -> Pomdp:
        """What the agent at `place` faces under the risk, with its discount in the rewards.

        Its total is `(E[exp(risk * (G - usual))] - 1) / risk`. If `usual` is the part's present
        entropic value, that is the tangent of the entropic value as a function of the utility. So
        the two have the same best rules, and near those they also weigh alike against a price.
        """
        dynamics = self._risky_dynamics._replace(usual_reward=usual / self._timing.weights.sum())
        folder = Folder(dynamics, team, place, _MOST_FOLDED)
        loops = self._timing.loop_to is not None
        with np.errstate(over="ignore", invalid="ignore"):  # a strong risk may overflow
            return Pomdp.of(list(folder.stages(self._stage_of.tolist(), keeps_keys=loops)))

    def mean_features(self, team: Sequence[AgentRules]) -> tuple[Floats, float]:
        """The features `[feature, decision]` under these rules, and the work that they took."""
        if not team:  # the tables of a part without agents have one that can only wait
            team = [constant_rules(self._timing.stages, 2, 1, 0)]
        if self._timing.is_average:
            with contextlib.suppress(TooLargeError):  # the first decisions then stand in
                return self._long_run_features(team)
        pomdp, cells = self.view(team, 0)
        decisions, rows = self._stage_of.size, self.features.shape[0]
        by_key = occupancy(pomdp, team[0], self._stage_of)
        by_row = np.bincount(cells.ravel(), by_key.ravel(), decisions * rows)
        work = 100 + cells.size * (4 + team[0].memory) / 300 + 20 * decisions * (len(team) - 1)
        features = self._by_feature @ by_row.reshape(decisions, rows).T
        if self._risk:
            premium = self._entropic_value(team) - features[0] @ self._timing.weights
            features[0] += premium / _decision_weights(self._timing).sum()
            work += 3 * work + 100 * decisions
        return features, work

    def idle_action(self, place: int) -> int:
        """The agent's action that earns the part most at once, on average over all rows."""
        paid = (self.features @ self.local_gains.sum(axis=0)).reshape(*self._dynamics.actions, -1)
        by_action = np.moveaxis(paid, place, 0).reshape(paid.shape[place], -1)
        return int(by_action.mean(axis=1).argmax())

    def _entropic_value(self, team: Sequence[AgentRules]) -> float:
        assert self.paying_model is not None
        controller = Controller(team, self._timing.loop_to)
        try:
            return value_on_tables(self.paying_model, controller, self._stage_of.size, self._risk)
        except TooLargeError:
            raise Unfinished from None

    def _long_run_features(self, team: Sequence[AgentRules]) -> tuple[Floats, float]:
        timing = self._timing
        part_pass = PartPass(self._unmasked_kind, team)
        cycle = limit_features(part_pass, timing.stages, timing.loop_to or 0)
        features = cycle.take(np.arange(timing.decisions) % cycle.shape[1], axis=1)
        # The decisions that count may cover a part of a cycle, which must not bias the totals.
        is_total = self.local_gains.any(axis=0)
        features[is_total] += (cycle.mean(axis=1) - features @ timing.weights)[is_total, None]
        return features, 1500 + (part_pass.decisions + timing.decisions) * part_pass.keys.size / 15

    def _view_of(self, pomdp: Pomdp, rows: Ints) -> PartView:
        return PartView(pomdp, rows + self.features.shape[0] * pomdp.decision_of_key[:, None])

    def _view_without_teammates(self) -> PartView:
        """The view of a part's only agent, which stores its transitions once for all decisions.

        Its keys are just states. They are numbered as they are first reached, so the keys of each
        decision are a prefix of one list, and the stage with the whole list serves every decision.
        """
        (actions,) = self._dynamics.actions
        (observations,) = self._dynamics.observations
        folder = Folder(self._dynamics, [constant_rules(1, observations, actions, 0)], 0, 2**62)
        start = widest = folder.start()
        keys = start.next_keys
        key_counts = [keys.size]  # at each decision, and after the last
        for decision in range(self._stage_of.size):
            if decision == 0 or key_counts[-1] > key_counts[-2]:
                keys = widest.next_keys
                widest = folder.stage(keys, 0, keys)
            key_counts.append(widest.next_keys.size)
        key_counts.pop()
        three_steps = Pomdp.of([start, widest, folder.stage(keys, None)])
        pomdp = three_steps._replace(
            first_row=three_steps.first_row.repeat([1, len(key_counts) - 1, 1]),
            first_key=np.cumsum([0, 1, *key_counts, 0]),
        )
        numbers = np.concatenate([np.arange(count) for count in key_counts])
        return self._view_of(pomdp.paying(widest.reward[numbers]), folder.rows(keys)[numbers])


class Part(NamedTuple):
    """One part, with the steps of the couplings' automata that read it."""

    tables: PartTables
    agents: tuple[int, ...]
    span: slice  # of its features, among those of all parts
    steps: list[tuple[int, int]]  # a coupling's number, and the step


class SignedCoupling(NamedTuple):
    """A term over several parts, whose amounts have the sign that its criterion gives them."""

    criterion: int
    columns: Ints  # [steps], where the step's symbols begin among the features of all parts
    automaton: Automaton


class _CountedTotal(NamedTuple):
    """A total of one model that is a criterion. Total 0 is the reward."""

    total: int
    criterion: int
    sign: int


class PartsProblem:
    """What all jobs of one search share.

    Attributes:
        weights: `[decisions]`, what each decision counts in a total.
        width: The number of features of all parts together.
        risk: That of the objective, or 0 in a surrogate whose parts share their risks.
        counts: The counts that feed back, if this is a surrogate. See `feedback`.
        places: For each agent, the numbers of its parts, each with its place there.
        sharers: For each agent, those that must have its rules, including itself.
        leaders: The first agent of each group that shares, and every agent that shares with none.
        colours: For each agent, a number that is equal where the model treats agents alike.
        alike: For each colour, its agents that share their rules with none, in rising order.
    """

    def __init__(
        self, task: Task, models: Sequence[Decomposition], counts: Sequence[SharedCount] = ()
    ) -> None:
        self.timing = _timing(task)
        limits.require_memory(
            self.timing.decisions * sum(map(_bytes_per_decision, models)),
            f"planning {self.timing.decisions:,} decisions part by part",
            "use a shorter horizon, or an infinite one with a discount",
        )
        self.weights = _decision_weights(self.timing)
        self.shape = task.shape
        self.counts = counts
        are_independent = all(model.has_independent_returns for model in models)
        self.risk = task.objective.risk if are_independent else 0.0
        self.num_agents = task.given_model.num_agents
        self.goals = len(models)
        task_limits = task.objective.limits
        self.criteria = self.goals * (1 + len(task_limits))

        self.parts: list[Part] = []
        self.couplings: list[SignedCoupling] = []
        self.width = 0
        for goal, model in enumerate(models):
            counted = [_CountedTotal(0, goal, 1)]
            for criterion, limit in enumerate(task_limits, self.goals + goal * len(task_limits)):
                total = model.totals.index(limit.metric)
                counted.append(_CountedTotal(total, criterion, limit.sign))
            self._add_model(model, counted)

        self.places = defaultdict[int, list[tuple[int, int]]](list)
        for number, part in enumerate(self.parts):
            for place, agent in enumerate(part.agents):
                self.places[agent].append((number, place))
        groups = {group[0]: group for group in task.shape.shared}
        self.sharers = [groups.get(leader, (leader,)) for leader in task.leaders]
        self.leaders = sorted(set(task.leaders))
        self.colours = numbered(map(self._signature, range(self.num_agents))).tolist()
        self.alike = defaultdict[int, list[int]](list)
        for agent in self.leaders:
            if len(self.sharers[agent]) == 1:
                self.alike[self.colours[agent]].append(agent)

    @cached_property
    def has_lone_agents(self) -> bool:
        """Whether no part has more than one agent."""
        return all(len(part.agents) <= 1 for part in self.parts)

    @property
    def is_separable(self) -> bool:
        """Whether each part can be planned by itself, for given prices."""
        is_shared = len(self.leaders) < self.num_agents
        return not (self.couplings or self.counts or is_shared or self.goals > 1)

    @property
    def is_a_plain_sum(self) -> bool:
        """Whether the best rules for each part by itself make the best plan for the team."""
        return self.is_separable and self.criteria == 1

    def first_part(self, agent: int) -> int:
        """The number of the agent's part in the first model."""
        return self.places[agent][0][0]

    def idle_action(self, agent: int) -> int:
        """The action that counts as doing nothing, since it earns the agent's part most at once."""
        number, place = self.places[agent][0]
        return self.parts[number].tables.idle_action(place)

    def absent_stand_ins(self) -> dict[int, AgentRules]:
        """For each stand-in, the rules by which it adds nothing to its count."""
        rules: dict[int, AgentRules] = {}
        for count in self.counts:
            adding_nothing = constant_rules(self.timing.stages, 2, count.values, 0)
            rules |= dict.fromkeys(count.stand_ins.values(), adding_nothing)
        return rules

    def _add_model(self, model: Decomposition, counted: Sequence[_CountedTotal]) -> None:
        """Append a model's parts and couplings.

        A part's first features are what it adds to each total by itself.
        """
        tables = []
        for kind in model.kinds:
            local_gains = np.zeros((self.criteria, kind.width))
            for total, criterion, sign in counted:
                local_gains[criterion, total] = sign
            tables.append(PartTables(kind, local_gains, self.timing, self.risk))

        first_part = len(self.parts)
        offsets = (self.width + model.offsets).tolist()
        for number, agents in enumerate(model.agents):
            span = slice(offsets[number], offsets[number + 1])
            self.parts.append(Part(tables[model.kind_of[number]], agents, span, []))

        for coupling, (total, criterion, sign) in itertools.product(model.couplings, counted):
            if coupling.total != total:
                continue
            for step, part in enumerate(coupling.parts.tolist()):
                self.parts[first_part + part].steps.append((len(self.couplings), step))
            amount = sign * coupling.automaton.amount
            self.couplings.append(
                SignedCoupling(
                    criterion,
                    self.width + coupling.columns,
                    coupling.automaton._replace(amount=amount),
                )
            )
        self.width = offsets[-1]

    def _signature(self, agent: int) -> tuple[object, ...]:
        """A key that is equal for agents with the same memory, kinds of part and couplings."""
        signature: list[object] = [self.shape.memory and self.shape.memory[agent]]
        for number, place in self.places[agent]:
            part = self.parts[number]
            signature.append((part.tables, place, *(coupling for coupling, _ in part.steps)))
        return tuple(signature)


def constant_rules(stages: int, observations: int, actions: int, action: int | Ints) -> AgentRules:
    """Rules that take one `action`, or one for each stage, whatever they observe.

    The number of `observations` includes the start.
    """
    codes = np.zeros((stages, observations, 1), np.int64) + np.reshape(action, (-1, 1, 1))
    return Choices(codes, actions).rules()


def _bytes_per_decision(model: Decomposition) -> int:
    """A rough estimate, for two jobs at a time and the plans that are kept."""
    states = sum(int(coupling.automaton.states.sum()) for coupling in model.couplings)
    rows = [kind.model.expected_reward.size for kind in model.kinds]
    return 32 * states + 16 * sum(rows) + 100 * max(rows) + 200 * int(model.offsets[-1]) + 20_000


def _timing(task: Task) -> Timing:
    """The stages of the controllers, and how many decisions of an infinite horizon are followed."""
    if task.horizon < math.inf:
        return Timing.of(task)
    if task.objective.average:
        timing = Timing.of(task)
        prefix = timing.loop_to or 0
        first_stages = 0 if task.shape.period else max(prefix, 1)  # where an agent may draw rules
        return Timing.of_average(first_stages, timing.stages - prefix)
    discount = task.given_model.discount
    length = int(np.clip(cut_horizon(discount, _REMAINDER), _FEWEST_STAGES, _MOST_STAGES))
    if task.shape.period:
        decisions = 2 * max(length, 2 * task.shape.period)
        return Timing(task.shape.period, 0, decisions, discount, is_cut=True)
    prefix, period = length - _PERIOD, _PERIOD
    initial = task.initial
    if initial is not None and initial.loop_to is not None:  # it must fit in
        prefix = max(prefix, initial.loop_to)
        initial_period = initial.stages - initial.loop_to
        if period % initial_period:
            period = initial_period
    stages = prefix + period
    return Timing(stages, prefix, stages + max(length, period), discount, is_cut=True)


def _decision_weights(timing: Timing) -> Floats:
    """The discount of each decision. Over an infinite horizon, the last lap counts for ever."""
    weights = timing.weights
    if timing.is_cut and not timing.is_average:
        lap = timing.stages - (timing.loop_to or 0)
        weights[-lap:] /= 1 - timing.discount**lap
    return weights
