"""A whole team's rules while the search works on them, and which changes go in together."""

import dataclasses
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from decpomdp_envs.controllers.agent_rules import AgentRules, mapped
from decpomdp_envs.sparse import Floats, Ints
from planners.factored.comparison import Gain, Marginals, TeamRules
from planners.factored.patches import Proposal
from planners.factored.structure import Hashes, Structure, hashed

_SEEN_FROM_A_CENTRE = 9  # agents whose places and rules tell one neighbourhood from another


class RulePool:
    """Stores equal rules once, so that agents which act alike are known by identity."""

    def __init__(self) -> None:
        self._by_content: dict[bytes, AgentRules] = {}
        self._numbers: dict[int, int] = {}

    def stored(self, team: TeamRules) -> list[AgentRules]:
        """The team, with each agent's rules replaced by the pool's copy."""
        return mapped(self._copy_of, team)

    def numbers(self, team: TeamRules) -> Ints:
        """For stored rules, a number that is equal where they are."""
        return np.array([self._numbers[id(rules)] for rules in team])

    def _copy_of(self, rules: AgentRules) -> AgentRules:
        if id(rules) in self._numbers:
            return rules
        sizes = np.array([rules.observations, rules.memory, rules.actions])
        arrays = (sizes, rules.row_start, rules.action, rules.next_memory, rules.probability)
        content = b"".join(array.tobytes() for array in arrays)
        kept = self._by_content.setdefault(content, rules)
        self._numbers.setdefault(id(kept), len(self._numbers))
        return kept


@dataclasses.dataclass
class TeamPlan:
    """Stored rules for every agent.

    Attributes:
        value: Its estimate on the test episodes, with the gains that it has made since.
        marginals: What the rules bring about, or None until that is needed.
    """

    team: list[AgentRules]
    value: float
    marginals: Marginals | None = None

    def improve(self, changes: Sequence["Change"], gain: float) -> None:
        """Put in changes that gain this much."""
        self.team = changed(self.team, changes)
        self.marginals = None
        self.value += gain


class GroupProposal(NamedTuple):
    """What a job proposed for a group."""

    group: list[int]
    is_tabular: bool
    proposal: Proposal


class Change(NamedTuple):
    """New rules for a few agents. Copies of one change have the same `source`."""

    agents: list[int]
    rules: TeamRules
    source: int


class Neighbourhoods:
    """Tells agents apart by the model and the rules round them.

    In a large, regular team most neighbourhoods are alike. Each kind is then planned once, what is
    found is copied, and the few that differ, such as the ends of a row, get as much work as the
    rest.
    """

    def __init__(self, structure: Structure, rule_numbers: Ints) -> None:
        self._structure = structure
        # The last entry of each is for the -1 that ends a short row of `Structure.nearest`.
        self._rules = np.append(rule_numbers, -1)
        self._labels = np.append(hashed(structure.colours, rule_numbers), np.uint64(0))

    def signatures(self, size: int = _SEEN_FROM_A_CENTRE) -> Hashes:
        """For each agent, a hash of its `size` nearest."""
        nearest = self._structure.nearest[:, :size]
        return hashed(self._labels[nearest], np.arange(nearest.shape[1])).sum(axis=1)

    def centres(
        self, count: int, tries: Counter[int], returns: Floats, rng: np.random.Generator
    ) -> Iterator[int]:
        """Agents to plan round: mostly where terms earn little, and where least was tried."""
        kinds, members = np.unique(self.signatures(), return_inverse=True)
        tried = np.array([tries[kind] for kind in kinds.tolist()])
        lack = np.bincount(members, self._shortfalls(returns)) / np.bincount(members)
        promise = 1 + 2 * lack / (lack.mean() or 1)
        for _ in range(count):
            weights = promise / (1 + tried - tried.min())
            kind = rng.choice(kinds.size, p=weights / weights.sum())
            tried[kind] += 1
            tries[int(kinds[kind])] += 1
            yield int(rng.choice(np.flatnonzero(members == kind)))

    def _shortfalls(self, returns: Floats) -> Floats:
        """For each agent, how much less the terms round it earn than is usual for their tables."""
        structure = self._structure
        network = structure.network
        tables = np.array(network.table_numbers[network.terms.start :], int)
        usual = scipy.ndimage.median(returns, tables, tables) if returns.size else returns
        # Bin 0 takes the terms that no agent owns.
        by_owner = np.bincount(structure.term_owners + 1, usual - returns, network.num_agents + 1)
        by_agent = np.append(by_owner[1:], 0)
        return by_agent[structure.nearest[:, :3]].sum(axis=1).clip(min=0)

    def copies(self, group: Sequence[int], is_loose: bool) -> Iterator[list[int]]:
        """The groups that lie as `group` does. Loose ones only have to have the same rules."""
        nearest = self._structure.nearest
        centre = group[0]
        size = len(group)
        signatures = self.signatures(2 * size + 3)
        alike = signatures == signatures[centre]
        centres = np.flatnonzero(alike)
        if is_loose:
            rules = self._rules[nearest[:, :size]]
            colours = self._structure.colours
            others = np.flatnonzero((rules == rules[centre]).all(axis=1) & ~alike)
            same_colour_first = np.argsort(colours[others] != colours[centre], kind="stable")
            centres = np.append(centres, others[same_colour_first])
        return (nearest[other, :size].tolist() for other in centres.tolist() if other != centre)


def compatible(
    structure: Structure,
    neighbourhoods: Neighbourhoods,
    team: TeamRules,
    proposals: Sequence[GroupProposal],
    pool: RulePool,
) -> list[Change]:
    """The proposals that do not touch a better one, best first, and then their copies.

    A proposal was judged while its neighbours kept their rules. So two may go in together only if
    their groups are apart, and the agents that they change are not neighbours. Copies of one
    proposal may be neighbours, as in a tiling, and the check of the whole team judges those.
    """
    is_taken = np.zeros(len(team), bool)  # in the group of some change
    is_touched = np.zeros(len(team), bool)  # changed by a better proposal, or next to one that is
    originals: list[Change] = []
    copies: list[Change] = []
    for source, (group, is_tabular, proposal) in enumerate(proposals):
        rules = pool.stored(proposal.rules)
        places = [place for place, agent in enumerate(group) if rules[place] is not team[agent]]
        new_rules = [rules[place] for place in places]
        claimed: list[int] = []
        for target in [group, *neighbourhoods.copies(group, is_tabular)]:
            agents = [target[place] for place in places]
            if not is_touched[agents].any() and not is_taken[target].any():
                (copies if claimed else originals).append(Change(agents, new_rules, source))
                is_taken[target] = True
                claimed += agents
            elif not claimed:  # without the original, its copies are dropped too
                break
        is_touched[structure.neighbours[claimed].indices] = True
    return originals + copies


def changed(team: TeamRules, changes: Sequence[Change]) -> list[AgentRules]:
    """The team with the changes put in."""
    result = list(team)
    for change in changes:
        for agent, rules in zip(change.agents, change.rules, strict=True):
            result[agent] = rules
    return result


def term_labels(structure: Structure, changes: Sequence[Change]) -> Ints:
    """For each term, the number of the nearest change, or their count if there is none."""
    labels = np.full(structure.kinds.size + 1, len(changes))
    for number, change in enumerate(changes):
        labels[change.agents] = number
    around = labels[structure.nearest]
    first_changed = (around < len(changes)).argmax(axis=1)
    by_agent = around[np.arange(len(around)), first_changed]
    return np.append(by_agent, len(changes))[structure.term_owners]


def worth_keeping(changes: Sequence[Change], differences: Floats) -> list[int]:
    """The changes that the whole team's paired episodes do not speak against.

    `differences` has a row for each label of `term_labels`. What is far from every change is
    shared among them. Each change has already gained in its own region, so it needs no new proof.
    It is kept if it clearly gains, or if neither it nor the sum over all its copies seems to lose.
    """
    count = len(changes)
    by_change = differences[:count] + differences[count:].sum(axis=0) / count
    sources = np.array([change.source for change in changes])
    pooled = {
        source: Gain.of(by_change[sources == source].sum(axis=0))
        for source in set(sources.tolist())
    }
    gains = map(Gain.of, by_change)
    return [
        number
        for number, (change, gain) in enumerate(zip(changes, gains, strict=True))
        if gain.exceeds(3) or (pooled[change.source].exceeds(-0.5) and gain.exceeds(-2.5))
    ]
