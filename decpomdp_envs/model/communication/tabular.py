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
    counts = [receiver.size for receiver in receivers]
    require_at_most(counts, limits.MAX_JOINT_OBSERVATIONS, "joint observations")
    table = model._outcomes
    first = model._first
    channel = _Channel(model, receivers, delay, loss)
    keys = channel.reachable()
    old_states = keys // channel.queues

    # A new row has the outcomes of its old row, once for each pattern of lost messages.
    old_rows = np.add.outer(np.arange(channel.actions) * len(model.states), old_states).ravel()
    row, entry = gather_rows(table.row_start, old_rows)
    queue = keys[row % keys.size] % channel.queues
    next_state = keys.searchsorted(channel.key(table.next_state[entry], channel.sent[entry], queue))
    observed = np.array(np.unravel_index(table.observation[entry], observation_counts(model)))
    heard, pattern_probabilities = channel.heard(observed, queue)
    if model._is_partly_explored:
        # The last state stands for the unexplored ones. It is known by the first observation.
        heard[:, :, next_state == keys.size - 1] = 0

    def outcomes(paid: Floats) -> Entries:
        return Entries(
            np.tile(row, pattern_probabilities.size),
            np.tile(next_state, pattern_probabilities.size),
            np.ravel_multi_index(tuple(heard), counts).ravel(),
            np.outer(pattern_probabilities, table.probability[entry]).ravel(),
            np.tile(paid[entry], pattern_probabilities.size),
        )

    opening, _ = channel.heard(first.observations.T, np.zeros_like(first.state))
    for agent, receiver in enumerate(receivers):
        if not receiver.has_first_observation:
            opening[agent] = receiver.size  # which stands for `start`
    start = FirstEntries(
        np.tile(keys.searchsorted(channel.first_keys()), pattern_probabilities.size),
        opening.reshape(len(receivers), -1).T,
        np.outer(pattern_probabilities, first.probability).ravel(),
    )
    parts = Parts(
        [channel.name(key) for key in keys.tolist()],
        [receiver.actions(model.actions) for receiver in receivers],
        [receiver.observations() for receiver in receivers],
        outcomes(table.reward),
        start,
        None if model.terminal is None else model.terminal[old_states],
        model.allowed and [receiver.mask(model.allowed) for receiver in receivers],
        agents=model.agents,
        row_samples=None if model._row_samples is None else model._row_samples[old_rows],
        step_limit=model.step_limit,
        markov=model.markov,
    )
    metrics = {}
    for name, amounts in model._metrics:
        paying = DecPOMDP._from_parts(parts._replace(entries=outcomes(amounts)), 1)
        metrics[name] = from_rewards(paying._outcomes)
    return DecPOMDP._from_parts(parts._replace(metrics=metrics), model.discount, model.samples)


class _Channel:
    """The messages that are under way, which become part of the state.

    A new state has the key `state * queues + queue`. A queue is a number with a digit for each step
    of the delay. A digit stands for what all senders observed at one step, and 0 for `start` in
    all. The lowest digit is the newest, and the highest is the one that arrives next.
    """

    def __init__(
        self, model: DecPOMDP, receivers: Sequence[Receiver], delay: int, loss: float
    ) -> None:
        self._model = model
        self._receivers = receivers
        self._delay = delay
        self._loss = loss
        messages = [
            field.agent for receiver in receivers for field in receiver.fields if field.is_message
        ]
        self._senders = sorted(set(messages))
        self._links = len(messages)
        self._patterns = 2**self._links if 0 < loss < 1 else 1
        self.actions = math.prod(action_counts(model))
        counts = observation_counts(model)
        self._require_room(model._outcomes.reward.size if delay == 0 else 1)

        # Give a digit to each distinct thing that the senders can observe together. `counts` is the
        # row in which all observe `start`. It sorts last, so the order is reversed to make it 0.
        joint, place = np.unique(model._outcomes.observation, return_inverse=True)
        observed = np.vstack(
            (counts, model._first.observations, np.transpose(np.unravel_index(joint, counts)))
        )
        is_sent = np.isin(range(len(counts)), self._senders) & (delay > 0)
        distinct, rank = np.unique(np.where(is_sent, observed, counts), axis=0, return_inverse=True)
        self._radix = len(distinct)
        self._told = distinct[::-1]  # [digit, agent]
        digit = self._radix - 1 - rank.ravel()
        self._first_sent, later = np.split(digit[1:], [model._first.state.size])
        self.sent = later[place]  # a digit for each outcome

        sizes = itertools.chain([len(model.states)], itertools.repeat(self._radix, delay))
        require_at_most(sizes, 2**62, "combinations of a state and the messages under way")
        self.queues = self._radix**delay
        # Where the episode cannot go on, no message matters, and the queue is kept empty.
        self._goes_on = np.ones(len(model.states), bool)
        if model.terminal is not None:
            self._goes_on &= ~model.terminal
        self._goes_on[-1] &= not model._is_partly_explored

    def key(self, state: Ints, sent: Ints, queue: Ints) -> Ints:
        """The key on arriving in `state`, when `sent` joins the queue and its oldest digit goes."""
        kept = queue % max(self.queues // self._radix, 1) * self._radix + sent
        return state * self.queues + kept * self._goes_on[state]

    def first_keys(self) -> Ints:
        """The key of each entry of the start distribution."""
        state = self._model._first.state
        return self.key(state, self._first_sent, np.zeros_like(state))

    def reachable(self) -> Ints:
        """The keys of the new states, in order. Only those that can occur have messages."""
        table = self._model._outcomes
        states = len(self._model.states)
        if self.queues == 1:
            return np.arange(states)
        source = entry_rows(table.row_start) % states
        sizes = np.bincount(source, minlength=states)
        moves = np.unique((source * states + table.next_state) * self._radix + self.sent)
        source, target = np.divmod(moves // self._radix, states)
        sent = moves % self._radix
        starts = row_starts(source, states)

        # Search breadth first over the distinct moves, whatever the action.
        fresh = np.unique(self.first_keys())
        known = set(fresh.tolist())
        entries = 0
        while fresh.size:
            entries += int(sizes[fresh // self.queues].sum())
            self._require_room(entries)
            require_at_most([len(known)], limits.MAX_STATES, "states")
            origin, move = gather_rows(starts, fresh // self.queues)
            found = np.unique(self.key(target[move], sent[move], fresh[origin] % self.queues))
            fresh = np.array([key for key in found.tolist() if key not in known], np.int64)
            known.update(fresh.tolist())
        return np.array(sorted(known))

    def heard(self, observed: Ints, queue: Ints) -> tuple[Ints, Floats]:
        """The new observations `[receiver, pattern, case]`, and each pattern's probability.

        A pattern has a bit for each link, which says whether its message is lost. `observed` holds
        the original observations `[agent, case]`.
        """
        arriving = self._told[queue // (self.queues // self._radix)].T if self._delay else observed
        lost = (np.arange(self._patterns) >> np.arange(self._links)[:, None]) & 1  # [link, pattern]
        probabilities = np.where(lost, self._loss, 1 - self._loss).prod(axis=0)
        if self._loss == 1:  # the only pattern loses all, and not none
            lost = 1 - lost
            probabilities = 1 - probabilities
        links = iter(lost)
        heard = np.zeros((len(self._receivers), probabilities.size, queue.size), int)
        for observation, receiver in zip(heard, self._receivers, strict=True):
            for field in receiver.fields:
                observation *= field.size
                if field.is_message:
                    observation += np.outer(1 - next(links), field.place_of(arriving[field.agent]))
                else:
                    observation += observed[field.agent]
        return heard, probabilities

    def name(self, key: int) -> str:
        """The old state's name, with the senders' observations that are under way, newest first."""
        model = self._model
        state, queue = divmod(key, self.queues)
        if self.queues == 1 or not self._goes_on[state]:
            return model.states[state]
        waiting = []
        for step in range(self._delay):
            told = self._told[queue // self._radix**step % self._radix].tolist()
            for sender in self._senders:
                names = model.observations[sender]
                waiting.append((*names, start_name(names))[told[sender]])
        return str(tuple(map(value_of, (model.states[state], *waiting))))

    def _require_room(self, entries: int) -> None:
        require_at_most([entries, self._patterns], limits.MAX_ENTRIES, "stored entries")
