"""RS-CPI exactly as it is defined: dense, with the joint rule, and in the log domain."""

import math

import numpy as np
from scipy.special import logsumexp

from tests.support import first_situations

TIE = 1e-13


def log(numbers):
    with np.errstate(divide="ignore"):
        return np.log(numbers)


def entropic(log_weights, values, temperature):
    """The entropic mean over the last axis. The weights need not sum to 1."""
    log_weights, values = np.broadcast_arrays(log_weights, values)
    log_weights = log_weights - logsumexp(log_weights, axis=-1, keepdims=True)
    mean = (np.exp(log_weights) * values).sum(axis=-1)
    if temperature == 0:
        return mean
    scaled = temperature * (values - mean[..., None])
    if np.abs(scaled).max() < 1:
        excess = (np.exp(log_weights) * np.expm1(scaled)).sum(axis=-1)
        return mean + np.log1p(excess) / temperature
    return mean + logsumexp(log_weights + scaled, axis=-1) / temperature


class Oracle:
    """Joint situations and joint choices are flat, with the last agent varying fastest."""

    def __init__(self, model, tables):
        self.discount = model.discount
        self.states = len(model.states)
        self.sights = [table.shape[1] for table in tables]
        self.memory = [table.shape[2] for table in tables]
        self.rules = [
            np.array(table).reshape(len(table), table.shape[1] * table.shape[2], -1)
            for table in tables
        ]
        self.situations, self.choices = zip(*(rule.shape[1:] for rule in self.rules), strict=True)

        self.first = np.zeros((self.states, math.prod(self.situations)))
        for probability, state, seen in first_situations(model):
            self.first[state, self.situation(seen, [0] * len(tables))] += probability
        shape = (self.states, math.prod(self.choices), *self.first.shape)
        self.moves, self.rewards = np.zeros(shape), np.zeros(shape)
        for state in range(self.states):
            for joint, choices in enumerate(np.ndindex(*self.choices)):
                actions, held = np.divmod(choices, self.memory)
                for probability, following, seen, reward in model.outcomes(state, list(actions)):
                    place = (state, joint, following, self.situation(seen, held))
                    self.moves[place], self.rewards[place] = probability, reward

    def situation(self, seen, held):
        return np.ravel_multi_index(np.multiply(seen, self.memory) + held, self.situations)

    def tables(self):
        return [
            rule.reshape(len(rule), sights, size, -1, size)
            for rule, sights, size in zip(self.rules, self.sights, self.memory, strict=True)
        ]

    def joint_rule(self, stage, without=None):
        joint = np.ones((1, 1))
        for agent, rule in enumerate(self.rules):
            joint = np.kron(joint, np.ones_like(rule[stage]) if agent == without else rule[stage])
        return joint

    def log_occupancies(self, tilt=0.0):
        occupancies = [log(self.first)]
        for stage in range(len(self.rules[0]) - 1):
            chosen = logsumexp(occupancies[-1][:, :, None] + log(self.joint_rule(stage)), axis=1)
            moves = log(self.moves) + tilt * self.discount**stage * self.rewards
            occupancies.append(logsumexp(chosen[:, :, None, None] + moves, axis=(0, 1)))
        return occupancies

    def choice_values(self, stage, following, temperature):
        totals = self.discount**stage * self.rewards + following
        flat = (*totals.shape[:2], -1)
        return entropic(log(self.moves).reshape(flat), totals.reshape(flat), temperature)

    def situation_values(self, stage, choice_values, temperature):
        return entropic(log(self.joint_rule(stage)), choice_values[:, None, :], temperature)

    def value(self, temperature=0.0, stage=0, log_occupancy=None):
        """The entropic value of the stages from `stage` on, under the given occupancy."""
        values = np.zeros_like(self.first)
        for later in reversed(range(stage, len(self.rules[0]))):
            choice_values = self.choice_values(later, values, temperature)
            values = self.situation_values(later, choice_values, temperature)
        weights = log(self.first) if log_occupancy is None else log_occupancy
        return float(entropic(weights.ravel(), values.ravel(), temperature))

    def iterate(self, temperature, step, tilted=False):
        occupancies = self.log_occupancies(temperature if tilted else 0.0)
        values = np.zeros_like(self.first)
        for stage in reversed(range(len(occupancies))):
            choice_values = self.choice_values(stage, values, temperature)
            for agent in range(len(self.rules)):
                self.update(stage, agent, occupancies[stage], choice_values, temperature, step)
            values = self.situation_values(stage, choice_values, temperature)

    def update(self, stage, agent, log_occupancy, choice_values, temperature, step):
        weights = log_occupancy[:, :, None] + log(self.joint_rule(stage, without=agent))
        values = np.broadcast_to(choice_values[:, None, :], weights.shape)

        def agents_axes_first(array):
            array = array.reshape(self.states, *self.situations, *self.choices)
            array = np.moveaxis(array, (1 + agent, 1 + len(self.rules) + agent), (0, 1))
            return array.reshape(*array.shape[:2], -1)

        weights, values = agents_axes_first(weights), agents_axes_first(values)
        rule = self.rules[agent][stage]
        for situation in np.flatnonzero(np.isfinite(weights).any(axis=(1, 2))):
            local = entropic(weights[situation], values[situation], temperature)
            tie = TIE * np.abs(local).max()
            rule[situation] *= 1 - step
            rule[situation, np.argmax(local >= local.max() - tie)] += step
