"""Fitting one agent's finite-state machine to demonstrations.

The machine is an input-output hidden Markov model (Bengio and Frasconi, 1995), fitted by
expectation maximisation: the observations are its inputs, the actions its outputs, and the memory
is hidden. Its changes of memory are sharpened until they are deterministic. The memory along each
episode is then known, and counting gives the probabilities of the actions.

A decision picks a *row*, `table * observations + observation`, which says how to act. It also picks
a *link*, which says how the memory changes. That is the row again, or `row * actions + action` if
the machine reads its own action.
"""

from typing import NamedTuple

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Floats, Ints
from planners.learning.demonstrations import NOTHING, Demonstrations
from planners.runtime.compiling import kernel

_SHARPNESS = (*[1.0] * 28, *np.geomspace(1.05, 3, 12))  # each iteration's power on the transitions
_LEAST_PROBABILITY = 1e-4  # that a loss, or an iteration, gives any action
_MOST_EPISODES = 20_000  # distinct ones, in one fit


class Form(NamedTuple):
    """The sizes of a machine."""

    tables: int  # one for each decision, of which the last serves for all later ones
    observations: int  # with `start`
    memory: int
    actions: int
    is_stochastic: bool
    reads_action: bool = False  # whether the next memory depends on the action that was drawn

    @property
    def links(self) -> int:
        """The number of links."""
        return self.tables * self.observations * (self.actions if self.reads_action else 1)


class Machine(NamedTuple):
    """A machine whose memory changes deterministically."""

    form: Form
    probabilities: Floats  # [row, memory, action]
    next_memory: Ints  # [link, memory]

    def losses(self, shown: Demonstrations) -> Floats:
        """For each episode, the wrong actions; or for a stochastic machine, their surprise."""
        rows, links = _rows_and_links(self.form, shown)
        chances = self.probabilities[rows, _memories(self.next_memory, links), shown.actions]
        lost = -np.log(chances.clip(_LEAST_PROBABILITY)) if self.form.is_stochastic else 1 - chances
        return np.where(shown.actions != NOTHING, lost, 0).sum(axis=1)

    def rules(self, stages: int) -> AgentRules:
        """The machine as a controller's rules, with at least as many stages as it has tables."""
        form = self.form
        row, memory, action = np.nonzero(self.probabilities)
        link = row * form.actions + action if form.reads_action else row
        rules = AgentRules.from_entries(
            (form.tables, form.observations - 1, form.memory, form.actions),
            row * form.memory + memory,
            action,
            self.next_memory[link, memory],
            self.probabilities[row, memory, action],
        )
        return rules.restaged(np.minimum(np.arange(stages), form.tables - 1).tolist()).trimmed()


class _Sequences(NamedTuple):
    """Episodes as the kernel reads them. Rows and links are numbered among those that occur."""

    rows: Ints  # [episode, decision]
    links: Ints  # [episode, decision]
    actions: Ints  # [episode, decision]
    lengths: Ints  # [episode]
    times: Floats  # [episode]: how often it was demonstrated


class Fitter:
    """Holds one agent's demonstrations, with each distinct episode once."""

    def __init__(self, shown: Demonstrations, rng: np.random.Generator) -> None:
        both = np.ascontiguousarray(np.hstack(shown))
        episode_bytes = both.view(f"V{both.strides[0]}").ravel()
        _, firsts, times = np.unique(episode_bytes, return_index=True, return_counts=True)
        kept = rng.permutation(firsts.size)[:_MOST_EPISODES]
        self._shown = shown.part(firsts[kept])
        self._times = times[kept].astype(float)
        self._rng = rng

    def work(self, form: Form) -> float:
        """The work of one run, in the units of `Budget`."""
        steps = np.count_nonzero(self._shown.observations != NOTHING)
        return len(_SHARPNESS) * (100 + steps * (12 + form.memory**2) / 500)

    def loss(self, machine: Machine) -> float:
        """The sum of a machine's `losses` over all the demonstrations."""
        return float(machine.losses(self._shown) @ self._times)

    def fitted(self, form: Form, runs: int, best: Machine | None = None) -> Machine:
        """The best machine of some runs, each from random rules or from near the best so far."""
        rows, links = _rows_and_links(form, self._shown)
        staying = np.tile(np.arange(form.memory), (form.links, 1))
        best = self._counted(form, staying if best is None else best.next_memory, rows, links)
        least_loss = self.loss(best)
        used_rows, row_numbers = np.unique(rows, return_inverse=True)
        used_links, link_numbers = np.unique(links, return_inverse=True)
        sequences = _Sequences(
            rows=row_numbers.reshape(rows.shape),
            links=link_numbers.reshape(rows.shape),
            actions=self._shown.actions.astype(int),
            lengths=(self._shown.observations != NOTHING).sum(axis=1),
            times=self._times,
        )
        for _ in range(runs):
            if least_loss == 0 or form.memory == 1:
                break
            transitions = _iterated(sequences, *self._start(best, used_rows, used_links))
            next_memory = staying.copy()
            next_memory[used_links] = transitions.argmax(axis=2)
            machine = self._counted(form, next_memory, rows, links)
            loss = self.loss(machine)
            if loss <= least_loss:
                best = machine
                least_loss = loss
        return best

    def _start(self, best: Machine, rows: Ints, links: Ints) -> tuple[Floats, Floats]:
        """Draw the emissions and the transitions from which a run starts.

        Random transitions forget within a few stages, and the iterations then get no signal from
        an early observation. So they are mixed with deterministic ones, of one of three kinds.
        """
        form = best.form
        rng = self._rng
        concentration = rng.choice([0.3, 1, 3])
        noise = rng.dirichlet(np.full(form.memory, concentration), (links.size, form.memory))
        emissions = rng.dirichlet(np.full(form.actions, 3), (rows.size, form.memory))
        one_hot = np.eye(form.memory)
        kind = rng.random()
        if kind < 0.2:  # a counter: each observation shifts the memory by its own amount
            table = links // (form.links // form.tables)
            shift = np.arange(links.size) - table.searchsorted(table)
            shifted = np.arange(form.memory) * rng.choice([1, 1, 2]) + shift[:, None]
            deterministic = one_hot[shifted % form.memory]
            share = 1 - rng.choice([0.2, 1]) / (form.tables + 4)
        elif kind < 0.55:  # a latch: some or all links keep the memory
            deterministic = one_hot
            is_keeping = rng.random((links.size, 1, 1)) < rng.choice([0, 0.7, 1])
            share = np.where(is_keeping, 1 - rng.choice([0.5, 0.2, 0.05]), 0)
        else:  # the best machine so far, with a window of stages drawn anew
            deterministic = one_hot[best.next_memory[links]]
            is_new = (links / form.links - rng.random()) % 1 < rng.choice([0, 0.15, 0.4])
            share = np.where(is_new, 0, rng.choice([0.6, 0.9]))[:, None, None]
            emissions = (best.probabilities[rows] + emissions) / 2
        return emissions, share * deterministic + (1 - share) * noise

    def _counted(self, form: Form, next_memory: Ints, rows: Ints, links: Ints) -> Machine:
        """The machine with these changes of memory, which acts as the teacher did in each case.

        A case that was not met acts as its row does, or else as its observation does.
        """
        actions = self._shown.actions
        shape = (form.tables, form.observations, form.memory, form.actions)
        cases = rows * form.memory + _memories(next_memory, links)
        cells = cases * form.actions + actions.clip(0)
        weights = self._times[:, None] * (actions != NOTHING)
        counts = np.bincount(cells.ravel(), weights.ravel(), np.prod(shape)).reshape(shape)

        # Each level adds the coarser one to its counts, with the weight of half a demonstration.
        by_observation = counts.sum(axis=(0, 2), keepdims=True)
        is_unmet = by_observation.sum(axis=3, keepdims=True) == 0
        by_observation = _normalised(np.where(is_unmet, 1.0, by_observation))
        by_row = _normalised(counts.sum(axis=2, keepdims=True) + by_observation / 2)
        probabilities = _normalised(counts + by_row / 2).reshape(-1, form.memory, form.actions)
        if not form.is_stochastic:
            probabilities = np.eye(form.actions)[probabilities.argmax(axis=2)]
        probabilities[probabilities <= _LEAST_PROBABILITY / form.actions] = 0
        return Machine(form, _normalised(probabilities), next_memory)


def _rows_and_links(form: Form, shown: Demonstrations) -> tuple[Ints, Ints]:
    """The row and the link of each decision, both `[episode, decision]`."""
    table = np.minimum(np.arange(shown.decisions), form.tables - 1)
    rows = table * form.observations + shown.observations.clip(0)
    links = rows * form.actions + shown.actions.clip(0) if form.reads_action else rows
    return rows, links


def _memories(next_memory: Ints, links: Ints) -> Ints:
    """The memory before each decision, `[episode, decision]`."""
    memory = np.zeros(links.shape, int)
    if next_memory.shape[1] > 1:
        for decision in range(1, links.shape[1]):
            memory[:, decision] = next_memory[links[:, decision - 1], memory[:, decision - 1]]
    return memory


def _normalised(weights: Floats) -> Floats:
    return weights / weights.sum(axis=-1, keepdims=True)


def _iterated(sequences: _Sequences, emissions: Floats, transitions: Floats) -> Floats:
    """Run expectation maximisation from this start, and return the transitions that it ends with.

    Small amounts are added throughout, since a probability of 0 could never rise again.
    """
    for sharpness in _SHARPNESS:
        emitted, moved = _expected_counts(sequences, emissions, transitions)
        emissions = _normalised(_normalised(emitted + 1e-9) + _LEAST_PROBABILITY)
        moved += 1e-6 * moved.sum(axis=1, keepdims=True) + 1e-12
        transitions = _normalised(_normalised(moved) ** sharpness + 1e-7)
    return transitions


@kernel
def _expected_counts(
    sequences: _Sequences, emissions: Floats, transitions: Floats
) -> tuple[Floats, Floats]:
    """How often each emission and each transition is used, by the forward-backward algorithm.

    `emissions` is `[row, z, action]` and `transitions` is `[link, z, w]`, for a memory z and a next
    memory w. The counts have the same shapes.
    """
    rows, links, actions, lengths, times = sequences
    memory = emissions.shape[1]
    emitted = np.zeros(emissions.shape)
    moved = np.zeros(transitions.shape)
    # forward[t, z] is the probability of z at decision t, given the actions up to that one.
    # later[z] is the likelihood of the actions still to come, given z. Both are multiplied by
    # `scale` at each decision, which keeps them from underflowing and makes their product sum to 1.
    forward = np.zeros((rows.shape[1] + 1, memory))
    scale = np.zeros(rows.shape[1])
    later = np.zeros(memory)
    backward = np.zeros(memory)
    for episode in range(rows.shape[0]):
        for z in range(memory):
            forward[0, z] = 1.0 if z == 0 else 0.0
            later[z] = 1.0
        for t in range(lengths[episode]):
            row = rows[episode, t]
            link = links[episode, t]
            action = actions[episode, t]
            total = 0.0
            for z in range(memory):
                forward[t, z] *= emissions[row, z, action] if action >= 0 else 1.0
                total += forward[t, z]
                forward[t + 1, z] = 0.0
            scale[t] = 1 / total
            for z in range(memory):
                probability = forward[t, z] * scale[t]
                forward[t, z] = probability
                for w in range(memory):
                    forward[t + 1, w] += probability * transitions[link, z, w]
        for t in range(lengths[episode] - 1, -1, -1):
            row = rows[episode, t]
            link = links[episode, t]
            action = actions[episode, t]
            for z in range(memory):
                weight = times[episode] * forward[t, z]
                ahead = 0.0
                for w in range(memory):
                    ahead += transitions[link, z, w] * later[w]
                    moved[link, z, w] += weight * transitions[link, z, w] * later[w]
                if action >= 0:
                    emitted[row, z, action] += weight * ahead
                backward[z] = ahead * scale[t] * (emissions[row, z, action] if action >= 0 else 1.0)
            for z in range(memory):
                later[z] = backward[z]
    return emitted, moved
