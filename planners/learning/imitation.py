"""Choosing a machine for each agent of a team, and pooling the agents that act alike.

Each agent in turn joins a group whose machine imitates it well enough on held-out episodes. If
there is none, it begins a group with the simplest machine that does best on those episodes. In the
end, each group's machine is fitted again to all the episodes of all its agents.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Floats
from planners.learning.demonstrations import NOTHING, Demonstrations, joined
from planners.learning.machines import Fitter, Form, Machine

_WORK = 8e6  # of choosing all machines, and again of fitting them to all the episodes
_RUNS = (2, 40)  # the fewest and the most, of one fit
_HELD_OUT = 5  # one episode in so many only judges the machines
_COMPARED = 24  # groups that an agent is tried against, from the largest down
_SAME = 2  # standard errors, within which a group's machine serves as well as an agent's own
_FEWEST_REPEATS = 30  # of a history with the same action, before a teacher counts as deterministic


@dataclasses.dataclass
class _AgentGroup:
    """Agents that act alike, with their machine."""

    machine: Machine
    agents: list[int]


class Imitator:
    """Fits a team, and fits it again once there are more demonstrations."""

    def __init__(
        self,
        shown: Demonstrations,
        observations: Sequence[int],
        actions: Sequence[int],
        memory: Sequence[int],
        is_stochastic: Sequence[bool],
        rng: np.random.Generator,
    ) -> None:
        self._rng = rng
        self._work = _WORK / len(actions)
        self._groups: list[_AgentGroup] = []
        for agent in range(len(actions)):
            sizes = (shown.decisions, observations[agent] + 1, memory[agent], actions[agent])
            largest = Form(*sizes, is_stochastic[agent])
            needed = 100 * math.prod(sizes)
            limits.require_memory(needed, "fitting this controller", "give it less memory")
            self._place(agent, shown.part(agent), largest)

    def refit(self, shown: Demonstrations, observations: Sequence[int]) -> None:
        """Go on from each group's machine, with the episodes of all its agents."""
        for group in self._groups:
            fitter = Fitter(joined([shown.part(agent) for agent in group.agents]), self._rng)
            most_observations = max(observations[agent] for agent in group.agents)
            machine = _widened(group.machine, most_observations + 1)
            runs = _runs(_WORK / 2 / len(self._groups), fitter.work(machine.form))
            group.machine = fitter.fitted(machine.form, runs, machine)

    def rules(self, horizon: int | float, observations: Sequence[int]) -> list[AgentRules]:
        """Each agent's rules. Over an infinite horizon, their last stage is to repeat."""
        tables = max(group.machine.form.tables for group in self._groups)
        team: dict[int, AgentRules] = {}
        for group in self._groups:
            rules = group.machine.rules(tables if horizon == math.inf else int(horizon))
            for count in {observations[agent] for agent in group.agents}:
                narrowed = rules.observing(np.append(np.arange(count), rules.observations))
                members = [agent for agent in group.agents if observations[agent] == count]
                team |= dict.fromkeys(members, narrowed)
        return [team[agent] for agent in range(len(team))]

    def _place(self, agent: int, shown: Demonstrations, largest: Form) -> None:
        """Put the agent in a group whose machine imitates it as well as one of its own does."""
        held_out = shown.part(np.s_[::_HELD_OUT])
        training = shown
        if shown.episodes > 1:
            training = shown.part(np.arange(shown.episodes) % _HELD_OUT > 0)
        groups = sorted(self._groups, key=lambda group: -len(group.agents))
        groups = [group for group in groups if _fits(group.machine.form, largest)][:_COMPARED]
        nearest = min(groups, key=lambda group: group.machine.losses(held_out).sum(), default=None)
        if nearest is None or nearest.machine.losses(shown).any():
            machine = self._chosen(training, held_out, largest)
            if nearest is None or not _serves_as_well(nearest.machine, machine, held_out):
                nearest = _AgentGroup(machine, [])
                self._groups.append(nearest)
        nearest.agents.append(agent)

    def _chosen(self, training: Demonstrations, held_out: Demonstrations, largest: Form) -> Machine:
        """The simplest of the machines that do best on episodes that they were not fitted to."""
        fitter = Fitter(training, self._rng)
        forms = list(_forms(largest))
        runs = _runs(self._work, sum(fitter.work(form) for form in forms if form.memory > 1))
        found = []
        for form in forms:
            machine = fitter.fitted(form, runs)
            losses = machine.losses(held_out)
            if not losses.any() and fitter.loss(machine) == 0:
                return machine
            found.append((losses, machine))
        least = min((losses for losses, _ in found), key=np.sum)
        # A stochastic teacher's losses are noisy, so a simpler machine may fall slightly short.
        errors = _SAME / 2 if largest.is_stochastic else 0.0
        return next(
            machine for losses, machine in found if not _is_above_zero(losses - least, errors)
        )


def _forms(largest: Form) -> Iterator[Form]:
    """From the simplest up: less memory, then no use of its own actions, and then no clock."""
    powers_of_two = [2**power for power in range((largest.memory - 1).bit_length())]
    sizes = [*powers_of_two, largest.memory]
    readings = [False, True] if largest.is_stochastic else [False]
    table_counts = sorted({1, largest.tables})
    for memory, reads_action, tables in itertools.product(sizes, readings, table_counts):
        if memory > 1 or not reads_action:
            yield largest._replace(tables=tables, memory=memory, reads_action=reads_action)


def _runs(work: float, work_per_run: float) -> int:
    return int(np.clip(work / max(work_per_run, 1), *_RUNS))


def _fits(form: Form, largest: Form) -> bool:
    shared = ("observations", "actions", "is_stochastic")
    is_alike = all(getattr(form, name) == getattr(largest, name) for name in shared)
    return is_alike and form.memory <= largest.memory


def _serves_as_well(borrowed: Machine, fitted: Machine, held_out: Demonstrations) -> bool:
    """Whether the `fitted` machine errs too, and the `borrowed` one is not clearly worse."""
    losses = fitted.losses(held_out)
    return bool(losses.any()) and not _is_above_zero(borrowed.losses(held_out) - losses, _SAME)


def _is_above_zero(differences: Floats, errors: float) -> bool:
    """Whether the mean exceeds so many standard errors."""
    return bool(differences.mean() > errors * differences.std() / differences.size**0.5 + 1e-12)


def may_be_stochastic(shown: Demonstrations, again: Demonstrations) -> bool:
    """Whether an agent took two actions after one history, or its histories seldom came twice.

    `again` is meant to repeat episodes of `shown`, but an environment may ignore its seed. Without
    evidence the stochastic fit is the safe one, since it is still certain where the teacher was.
    """
    both = joined([shown, again])
    history = np.zeros(both.episodes, np.int64)  # equal for episodes with equal observations so far
    repeats = 0
    for observation, action in zip(both.observations.T, both.actions.T, strict=True):
        extended = history * (observation.max() + 2) + observation + 1
        _, history = np.unique(extended, return_inverse=True)
        has_acted = action != NOTHING
        histories = np.unique(history[has_acted]).size
        with_action = history * (action.max() + 1) + action
        if np.unique(with_action[has_acted]).size > histories:
            return True
        repeats += int(has_acted.sum()) - histories
    return repeats < min(_FEWEST_REPEATS, int((again.actions != NOTHING).sum()))


def _widened(machine: Machine, observations: int) -> Machine:
    """The machine with links for new observations, at which it keeps its memory.

    It has no probabilities, which the next fit counts anew.
    """
    form = machine.form
    if observations == form.observations:
        return machine
    old = machine.next_memory.reshape(form.tables, form.observations, -1, form.memory)
    shape = (form.tables, observations, *old.shape[2:])
    next_memory = np.broadcast_to(np.arange(form.memory), shape).copy()
    next_memory[:, : form.observations - 1] = old[:, :-1]
    wider = form._replace(observations=observations)
    return Machine(wider, np.zeros(0), next_memory.reshape(-1, form.memory))
