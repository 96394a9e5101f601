"""Communication in a tabular model. A new state is an old one with the messages under way."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.model.communication.fields import Receiver, require_at_most
from decpomdp_envs.model.names import start_name, value_of
from decpomdp_envs.model.protocols import action_counts, observation_counts
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP
from decpomdp_envs.model.tabular.metrics import from_rewards
from decpomdp_envs.model.tabular.parts import Parts
from decpomdp_envs.model.tabular.tables import Entries, FirstEntries
from decpomdp_envs.sparse import Floats, Ints, entry_rows, gather_rows, row_starts


def transformed(
    model: DecPOMDP, receivers: Sequence[Receiver], delay: int, loss: float
) -> DecPOMDP:
    """The model whose agents are the `receivers`."""
    counts = [own.size for own in receivers]
    require_at_most(counts, limits.MAX_JOINT_OBSERVATIONS, "joint observations")
    table, first = model._outcomes, model._first
    channel = _Channel(model, receivers, delay, loss)
    keys = channel.reachable()
    rows = np.add.outer(np.arange(channel.actions) * len(model.states), keys // channel.queues)
    row, entry = gather_rows(table.row_start, rows.ravel())
    queue = keys[row % keys.size] % channel.queues
    following = keys.searchsorted(channel.key(table.next_state[entry], channel.sent[entry], queue))
    seen = np.array(np.unravel_index(table.observation[entry], observation_counts(model)))
    heard, chances = channel.heard(seen, queue)
    if model._is_partly_explored:  # that state is known by its observation, which must be the first
        heard[:, :, following == keys.size - 1] = 0

    def outcomes(paid: Floats) -> Entries:
        return Entries(
            np.tile(row, chances.size),
            np.tile(following, chances.size),
            np.ravel_multi_index(tuple(heard), counts).ravel(),
            np.outer(chances, table.probability[entry]).ravel(),
            np.tile(paid[entry], chances.size),
        )

    opening, _ = channel.heard(first.observations.T, 0 * first.state)
    for own, receiver in zip(opening, receivers, strict=True):
        own[:] = own if receiver.has_first_observation else receiver.size
    start = FirstEntries(
        np.tile(keys.searchsorted(channel.first_keys()), chances.size),
        opening.reshape(len(receivers), -1).T,
        np.outer(chances, first.probability).ravel(),
    )
    parts = Parts(
        [channel.name(key) for key in keys.tolist()],
        [own.actions(model.actions) for own in receivers],
        [own.observations() for own in receivers],
        outcomes(table.reward),
        start,
        None if model.terminal is None else model.terminal[keys // channel.queues],
        model.allowed and [own.mask(model.allowed) for own in receivers],
        agents=model.agents,
        row_samples=None if model._row_samples is None else model._row_samples[rows.ravel()],
        step_limit=model.step_limit,
        markov=model.markov,
    )
    metrics = {
        name: from_rewards(DecPOMDP._from_parts(parts._replace(entries=outcomes(own)), 1)._outcomes)
        for name, own in model._metrics
    }
    return DecPOMDP._from_parts(parts._replace(metrics=metrics), model.discount, model.samples)


class _Channel:
    """Keys are `state * queues + queue`. A queue has a digit for each step of the delay.

    Its lowest digit stands for what the senders observed last, and 0 for `start` in all.
    """

    def __init__(
        self, model: DecPOMDP, receivers: Sequence[Receiver], delay: int, loss: float
    ) -> None:
        self._model, self._receivers, self._delay, self._loss = model, receivers, delay, loss
        messages = [own.agent for it in receivers for own in it.fields if own.is_message]
        self._senders, self._links = sorted(set(messages)), len(messages)
        self._patterns = 2**self._links if 0 < loss < 1 else 1
        self.actions, counts = math.prod(action_counts(model)), observation_counts(model)
        self._require_room(model._outcomes.reward.size if delay == 0 else 1)
        joint, place = np.unique(model._outcomes.observation, return_inverse=True)
        seen = np.vstack(
            (counts, model._first.observations, np.transpose(np.unravel_index(joint, counts)))
        )
        is_sent = np.isin(range(len(counts)), self._senders) & (delay > 0)
        distinct, digit = np.unique(np.where(is_sent, seen, counts), axis=0, return_inverse=True)
        self._told, digit = distinct[::-1], len(distinct) - 1 - digit.ravel()  # [digit, agent]
        self._first_sent, later = np.split(digit[1:], [model._first.state.size])
        self.sent, self._radix = later[place], len(distinct)  # a digit for each outcome
        sizes = itertools.chain([len(model.states)], itertools.repeat(self._radix, delay))
        require_at_most(sizes, 2**62, "combinations of a state and the messages under way")
        self.queues = self._radix**delay
        self._goes_on = np.ones(len(model.states), bool)
        if model.terminal is not None:
            self._goes_on &= ~model.terminal
        self._goes_on[-1] &= not model._is_partly_explored

    def key(self, state: Ints, sent: Ints, queue: Ints) -> Ints:
        """That of arriving in `state`, with `sent` behind the messages of `queue`."""
        kept = queue % max(self.queues // self._radix, 1) * self._radix + sent
        return state * self.queues + kept * self._goes_on[state]

    def first_keys(self) -> Ints:
        """That of each entry of the start."""
        state = self._model._first.state
        return self.key(state, self._first_sent, 0 * state)

    def reachable(self) -> Ints:
        """The keys of the new states, in order. Only those that can occur have messages."""
        table, states = self._model._outcomes, len(self._model.states)
        if self.queues == 1:
            return np.arange(states)
        source = entry_rows(table.row_start) % states
        sizes = np.bincount(source, minlength=states)
        moves = np.unique((source * states + table.next_state) * self._radix + self.sent)
        (source, target), sent = np.divmod(moves // self._radix, states), moves % self._radix
        starts, fresh = row_starts(source, states), np.unique(self.first_keys())
        known, entries = set(fresh.tolist()), 0
        while fresh.size:
            self._require_room(entries := entries + int(sizes[fresh // self.queues].sum()))
            require_at_most([len(known)], limits.MAX_STATES, "states")
            owner, move = gather_rows(starts, fresh // self.queues)
            found = np.unique(self.key(target[move], sent[move], fresh[owner] % self.queues))
            fresh = np.array([key for key in found.tolist() if key not in known], np.int64)
            known.update(fresh.tolist())
        return np.array(sorted(known))

    def heard(self, seen: Ints, queue: Ints) -> tuple[Ints, Floats]:
        """The new observations `[receiver, pattern of losses, case]`, and each pattern's chance."""
        arriving = self._told[queue // (self.queues // self._radix)].T if self._delay else seen
        lost = np.arange(self._patterns) >> np.arange(self._links)[:, None] & 1
        chances = np.where(lost, self._loss, 1 - self._loss).prod(axis=0)
        if self._loss == 1:
            lost, chances = 1 - lost, 1 - chances
        links, heard = iter(lost), np.zeros((len(self._receivers), chances.size, queue.size), int)
        for own, receiver in zip(heard, self._receivers, strict=True):
            for field in receiver.fields:
                own *= field.size
                if field.is_message:
                    own += np.outer(1 - next(links), field.place_of(arriving[field.agent]))
                else:
                    own += seen[field.agent]
        return heard, chances

    def name(self, key: int) -> str:
        """The old state's name, with the senders' observations that are under way, newest first."""
        (state, queue), model = divmod(key, self.queues), self._model
        if self.queues == 1 or not self._goes_on[state]:
            return model.states[state]
        waiting = []
        for step in range(self._delay):
            told = self._told[queue // self._radix**step % self._radix].tolist()
            for names, seen in ((model.observations[own], told[own]) for own in self._senders):
                waiting.append(names[seen] if seen < len(names) else start_name(names))
        return str(tuple(map(value_of, (model.states[state], *waiting))))

    def _require_room(self, entries: int) -> None:
        require_at_most([entries, self._patterns], limits.MAX_ENTRIES, "stored entries")
