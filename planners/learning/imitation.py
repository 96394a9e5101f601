"""Choosing a machine for each agent of a team, and pooling the agents that act alike."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Floats
from planners.learning.demonstrations import Demonstrations, joined
from planners.learning.machines import Fitter, Form, Machine

_WORK = 8e6  # of choosing all machines, and again of fitting them to all the episodes
_RUNS = (2, 40)  # the fewest and the most, of one fit
_HELD_OUT = 5  # one episode in so many only judges the machines
_COMPARED = 24  # groups that an agent is tried against, from the largest down
_SAME = 2  # standard errors, within which a group's machine serves as well as an agent's own
_FEWEST_REPEATS = 30  # of a history with the same action, before a teacher counts as deterministic


@dataclasses.dataclass
class Group:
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
        self._groups: list[Group] = []
        for agent, sizes in enumerate(zip(observations, memory, actions, strict=True)):
            largest = Form(shown.seen.shape[2], sizes[0] + 1, *sizes[1:], is_stochastic[agent])
            needed = 100 * math.prod(largest[:4])
            limits.require_memory(needed, "fitting this controller", "give it less memory")
            self._place(agent, shown.part(agent), largest)

    def refit(self, shown: Demonstrations, observations: Sequence[int]) -> None:
        """Go on from each group's machine, with the episodes of all its agents."""
        for group in self._groups:
            fitter = Fitter(joined([shown.part(agent) for agent in group.agents]), self._rng)
            machine = _widened(group.machine, 1 + max(observations[own] for own in group.agents))
            runs = _runs(_WORK / 2 / len(self._groups), fitter.work(machine.form))
            group.machine = fitter.fitted(machine.form, runs, machine)

    def rules(self, horizon: int | float, observations: Sequence[int]) -> list[AgentRules]:
        """Each agent's. Over an infinite horizon, their last stage is to repeat."""
        tables = max(own.machine.form.tables for own in self._groups)
        team: dict[int, AgentRules] = {}
        for group in self._groups:
            rules = group.machine.rules(tables if horizon == math.inf else int(horizon))
            for count in {observations[agent] for agent in group.agents}:
                own = rules.observing(np.append(np.arange(count), rules.observations))
                team |= {agent: own for agent in group.agents if observations[agent] == count}
        return [team[agent] for agent in range(len(team))]

    def _place(self, agent: int, shown: Demonstrations, largest: Form) -> None:
        """Put the agent in a group whose machine imitates it as well as one of its own does."""
        held_out, training = shown.part(np.s_[::_HELD_OUT]), shown
        if len(shown.seen) > 1:
            training = shown.part(np.arange(len(shown.seen)) % _HELD_OUT > 0)
        groups = sorted(self._groups, key=lambda own: -len(own.agents))
        groups = [own for own in groups if _fits(own.machine.form, largest)][:_COMPARED]
        nearest = min(groups, key=lambda own: own.machine.losses(held_out).sum(), default=None)
        if nearest is None or nearest.machine.losses(shown).any():
            machine = self._chosen(training, held_out, largest)
            if nearest is None or not _serves_as_well(nearest.machine, machine, held_out):
                self._groups.append(nearest := Group(machine, []))
        nearest.agents.append(agent)

    def _chosen(self, training: Demonstrations, held_out: Demonstrations, largest: Form) -> Machine:
        """The simplest of the machines that do best on episodes that they were not fitted to."""
        fitter, forms, found = Fitter(training, self._rng), list(_forms(largest)), []
        runs = _runs(self._work, sum(fitter.work(own) for own in forms if own.memory > 1))
        for form in forms:
            machine = fitter.fitted(form, runs)
            found.append((machine.losses(held_out), machine))
            if not found[-1][0].any() and fitter.loss(machine) == 0:
                return machine
        least = min((losses for losses, _ in found), key=np.sum)
        errors = _SAME / 2 * largest.is_stochastic
        return next(own for losses, own in found if not _is_above_zero(losses - least, errors))


def _forms(largest: Form) -> Iterator[Form]:
    """From the simplest up: less memory, then no use of its own actions, and then no clock."""
    sizes = [*(2**k for k in range((largest.memory - 1).bit_length())), largest.memory]
    readings, clocks = {False, largest.is_stochastic}, {1, largest.tables}
    for memory, reads_action, tables in itertools.product(sizes, sorted(readings), sorted(clocks)):
        if memory > 1 or not reads_action:
            yield largest._replace(tables=tables, memory=memory, reads_action=reads_action)


def _runs(work: float, work_a_run: float) -> int:
    return int(np.clip(work / max(work_a_run, 1), *_RUNS))


def _fits(form: Form, largest: Form) -> bool:
    shared = ("sights", "actions", "is_stochastic")
    is_alike = all(getattr(form, name) == getattr(largest, name) for name in shared)
    return is_alike and form.memory <= largest.memory


def _serves_as_well(other: Machine, own: Machine, held_out: Demonstrations) -> bool:
    losses = own.losses(held_out)
    return bool(losses.any()) and not _is_above_zero(other.losses(held_out) - losses, _SAME)


def _is_above_zero(differences: Floats, errors: float) -> bool:
    return bool(differences.mean() > errors * differences.std() / differences.size**0.5 + 1e-12)


def may_be_stochastic(shown: Demonstrations, again: Demonstrations) -> bool:
    """Whether an agent took two actions after one history, or its histories seldom came twice.

    `again` is meant to repeat episodes of `shown`, but an environment may ignore its seed. Without
    evidence the stochastic fit is the safe one, since it is still certain where the teacher was.
    """
    both = joined([shown, again])
    history = np.zeros(len(both.seen), np.int64)
    repeats = 0
    for seen, taken in zip(both.seen.T, both.taken.T, strict=True):
        _, history = np.unique(history * (seen.max() + 2) + seen + 1, return_inverse=True)
        acted = taken >= 0
        histories = np.unique(history[acted]).size
        if np.unique((history * (taken.max() + 1) + taken)[acted]).size > histories:
            return True
        repeats += int(acted.sum()) - histories
    return repeats < min(_FEWEST_REPEATS, int((again.taken >= 0).sum()))


def _widened(machine: Machine, sights: int) -> Machine:
    """The machine with rows for new observations, at which it keeps its memory."""
    form = machine.form
    if sights == form.sights:
        return machine
    old = machine.following.reshape(form.tables, form.sights, -1, form.memory)
    following = np.broadcast_to(
        np.arange(form.memory), (form.tables, sights, *old.shape[2:])
    ).copy()
    following[:, : form.sights - 1] = old[:, :-1]
    return Machine(form._replace(sights=sights), np.zeros(0), following.reshape(-1, form.memory))
