"""Fitting one agent's finite-state machine to demonstrations.

The machine is an input-output hidden Markov model (Bengio and Frasconi, 1995), fitted by
expectation maximisation. Its changes of memory are sharpened until they are deterministic.
"""

from typing import NamedTuple

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Floats, Ints
from planners.learning.demonstrations import Demonstrations
from planners.runtime.compiling import kernel

_SHARPNESS = (*[1.0] * 28, *np.geomspace(1.05, 3, 12))  # of each iteration
_LEAST_CHANCE = 1e-4  # that a loss, or an iteration, gives any action
_MOST_EPISODES = 20_000  # distinct ones, in one fit


class Form(NamedTuple):
    """The sizes of a machine."""

    tables: int  # one for each decision, of which the last serves for all later ones
    sights: int  # with `start`
    memory: int
    actions: int
    is_stochastic: bool
    reads_action: bool = False  # whether the next memory depends on the action that was drawn


class Machine(NamedTuple):
    """Its rules. A row is `table * sights + observation`."""

    form: Form
    chances: Floats  # [row, memory, action]
    following: Ints  # [row, or row and action; memory]

    def losses(self, shown: Demonstrations) -> Floats:
        """For each episode, the wrong actions; or for a stochastic machine, their surprise."""
        rows, links = _rows(self.form, shown)
        chances = self.chances[rows, _memories(self.following, links), shown.taken]
        lost = -np.log(chances.clip(_LEAST_CHANCE)) if self.form.is_stochastic else 1 - chances
        return np.where(shown.taken >= 0, lost, 0).sum(axis=1)

    def rules(self, stages: int) -> AgentRules:
        """As a controller's, with at least as many stages as the machine has tables."""
        form, (row, memory, action) = self.form, np.nonzero(self.chances)
        following = self.following[
            row * form.actions + action if form.reads_action else row, memory
        ]
        shape = (form.tables, form.sights - 1, form.memory, form.actions)
        chances = self.chances[row, memory, action]
        rules = AgentRules.from_entries(
            shape, row * form.memory + memory, action, following, chances
        )
        return rules.restaged(np.minimum(np.arange(stages), form.tables - 1).tolist()).trimmed()


class Fitter:
    """Holds demonstrations with each distinct episode once, and only the rows that they use."""

    def __init__(self, shown: Demonstrations, rng: np.random.Generator) -> None:
        both = np.ascontiguousarray(np.hstack(shown))
        keys = both.view(f"V{both.strides[0]}").ravel()
        _, firsts, times = np.unique(keys, return_index=True, return_counts=True)
        kept = rng.permutation(firsts.size)[:_MOST_EPISODES]
        self._shown, self._times, self._rng = shown.part(firsts[kept]), times[kept] * 1.0, rng

    def work(self, form: Form) -> float:
        """That of one run, in the units of `Budget`."""
        steps = np.count_nonzero(self._shown.seen >= 0)
        return len(_SHARPNESS) * (100 + steps * (12 + form.memory**2) / 500)

    def loss(self, machine: Machine) -> float:
        """The sum of its `losses`."""
        return float(machine.losses(self._shown) @ self._times)

    def fitted(self, form: Form, runs: int, best: Machine | None = None) -> Machine:
        """The best of some runs, each from random rules or from near the best so far."""
        rows, links = _rows(form, self._shown)
        staying = np.tile(np.arange(form.memory), (_link_count(form), 1))
        best = self._counted(form, staying if best is None else best.following, rows, links)
        least = self.loss(best)
        used_rows, row = np.unique(rows, return_inverse=True)
        used_links, link = np.unique(links, return_inverse=True)
        steps = (row.reshape(rows.shape), link.reshape(rows.shape), self._shown.taken.astype(int))
        lengths = (self._shown.seen >= 0).sum(axis=1)
        for _ in range(runs if form.memory > 1 else 0):
            if least == 0:
                break
            chances, moves = self._start(best, used_rows, used_links)
            for sharpness in _SHARPNESS:
                counts, moved = _expected_counts(*steps, lengths, self._times, chances, moves)
                chances = _normalised(_normalised(counts + 1e-9) + _LEAST_CHANCE)
                moved += 1e-6 * moved.sum(axis=1, keepdims=True) + 1e-12
                moves = _normalised(_normalised(moved) ** sharpness + 1e-7)
            following = staying.copy()
            following[used_links] = moves.argmax(axis=2)
            if (loss := self.loss(found := self._counted(form, following, rows, links))) <= least:
                best, least = found, loss
        return best

    def _start(self, best: Machine, rows: Ints, links: Ints) -> tuple[Floats, Floats]:
        """Random memory forgets within a few stages, so most rows begin by keeping theirs."""
        form, rng, kept = best.form, self._rng, np.eye(best.form.memory)
        noise = rng.dirichlet(
            np.full(form.memory, rng.choice([0.3, 1, 3])), (links.size, len(kept))
        )
        chances = rng.dirichlet(np.full(form.actions, 3), (rows.size, form.memory))
        if (kind := rng.random()) < 0.2:  # each observation shifts the memory by its own amount
            table = links // (_link_count(form) // form.tables)
            shift = np.arange(links.size) - table.searchsorted(table)
            following = (np.arange(form.memory) * rng.choice([1, 1, 2]) + shift[:, None]) % len(
                kept
            )
            share = 1 - rng.choice([0.2, 1]) / (form.tables + 4)
            return chances, share * kept[following] + (1 - share) * noise
        if kind < 0.55:
            is_keeping = rng.random((links.size, 1, 1)) < rng.choice([0, 0.7, 1])
            share = is_keeping * (1 - rng.choice([0.5, 0.2, 0.05]))
            return chances, share * kept + (1 - share) * noise
        place = links / _link_count(form)  # a window of stages is drawn anew
        is_new = (place - rng.random()) % 1 < rng.choice([0, 0.15, 0.4])
        share = np.where(is_new, 0, rng.choice([0.6, 0.9]))[:, None, None]
        moves = share * kept[best.following[links]] + (1 - share) * noise
        return (best.chances[rows] + chances) / 2, moves

    def _counted(self, form: Form, following: Ints, rows: Ints, links: Ints) -> Machine:
        """A case that was not met acts as its row does, or else as its observation does."""
        taken, shape = self._shown.taken, (form.tables, form.sights, form.memory, form.actions)
        cells = (rows * form.memory + _memories(following, links)) * form.actions + taken.clip(0)
        weights = self._times[:, None] * (taken >= 0)
        counts = np.bincount(cells.ravel(), weights.ravel(), np.prod(shape)).reshape(shape)
        usual = counts.sum(axis=(0, 2), keepdims=True)
        usual = _normalised(usual + (usual.sum(axis=3, keepdims=True) == 0))
        usual = _normalised(counts.sum(axis=2, keepdims=True) + usual / 2)
        chances = _normalised(counts + usual / 2).reshape(-1, *shape[2:])
        if not form.is_stochastic:
            chances = np.eye(form.actions)[chances.argmax(axis=2)]
        return Machine(
            form, _normalised(chances * (chances > _LEAST_CHANCE / form.actions)), following
        )


def _link_count(form: Form) -> int:
    return form.tables * form.sights * (form.actions if form.reads_action else 1)


def _rows(form: Form, shown: Demonstrations) -> tuple[Ints, Ints]:
    """Each decision's row of `chances`, and its row of `following`."""
    table = np.minimum(np.arange(shown.seen.shape[1]), form.tables - 1)
    rows = table * form.sights + shown.seen.clip(0)
    return rows, rows * form.actions + shown.taken.clip(0) if form.reads_action else rows


def _memories(following: Ints, links: Ints) -> Ints:
    """`[episode, decision]`, the memory before each decision."""
    memory = np.zeros(links.shape, int)
    for decision in range(1, links.shape[1] if following.shape[1] > 1 else 0):
        memory[:, decision] = following[links[:, decision - 1], memory[:, decision - 1]]
    return memory


def _normalised(weights: Floats) -> Floats:
    return weights / weights.sum(axis=-1, keepdims=True)


@kernel
def _expected_counts(
    rows: Ints, links: Ints, taken: Ints, lengths: Ints, times: Floats, G: Floats, F: Floats
) -> tuple[Floats, Floats]:
    """The forward-backward algorithm. `G` is `[row, z, a]`, and `F` is `[link, z, next z]`."""
    M, counts, moved = G.shape[1], np.zeros(G.shape), np.zeros(F.shape)
    alpha, scale = np.zeros((rows.shape[1] + 1, M)), np.zeros(rows.shape[1])
    beta, later = np.zeros(M), np.zeros(M)
    for e in range(rows.shape[0]):
        for z in range(M):
            alpha[0, z], later[z] = z == 0, 1.0
        for t in range(lengths[e]):
            r, u, a, total = rows[e, t], links[e, t], taken[e, t], 0.0
            for z in range(M):
                alpha[t, z] *= G[r, z, a] if a >= 0 else 1.0
                total, alpha[t + 1, z] = total + alpha[t, z], 0.0
            scale[t] = 1 / total
            for z in range(M):
                alpha[t, z] = p = alpha[t, z] * scale[t]
                for w in range(M):
                    alpha[t + 1, w] += p * F[u, z, w]
        for t in range(lengths[e] - 1, -1, -1):
            r, u, a = rows[e, t], links[e, t], taken[e, t]
            for z in range(M):
                p, ahead = times[e] * alpha[t, z], 0.0
                for w in range(M):
                    ahead += F[u, z, w] * later[w]
                    moved[u, z, w] += p * F[u, z, w] * later[w]
                if a >= 0:
                    counts[r, z, a] += p * ahead
                beta[z] = ahead * scale[t] * (G[r, z, a] if a >= 0 else 1.0)
            for z in range(M):
                later[z] = beta[z]
    return counts, moved
