"""A controller as a spreadsheet, with a row for each choice that an agent may have to make."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.controller import Controller
from decpomdp_envs.model.names import Names, start_name
from decpomdp_envs.sparse import Ints, gather_rows
from decpomdp_envs.spreadsheets import MAX_ROWS, csv_text, spreadsheet_text
from decpomdp_envs.text import agents_title
from decpomdp_envs.trees.rules import Branch, Leaf, TreeRules, sharers
from decpomdp_envs.trees.text import TreeWording

_LONGEST_TITLE = 255  # letters; the agents of a group with a longer one are listed one by one
_BYTE_ORDER_MARK = "\ufeff"

_Rows = Iterator[Sequence[str]]


def to_csv(controller: Controller) -> str:
    """The text of the file, in which agents with the same rules share their rows."""
    trees = controller.trees
    text = csv_text(
        _of_tables(controller) if trees is None else _of_trees(trees, controller.agents)
    )
    # Without the mark, Excel reads the file in the system's legacy encoding.
    return text if text.isascii() else _BYTE_ORDER_MARK + text


def _of_tables(controller: Controller) -> _Rows:
    team = controller._rules
    groups = [(agents[0], _titles(agents, controller.agents)) for agents in _alike(controller)]
    sizes = [len(titles) * _choices(team[agent], controller.loop_to) for agent, titles in groups]
    _require_room(sum(sizes))
    has_memory = max(controller.memory) > 1
    is_shown = {
        "agent": True,
        "stage": True,
        "memory": has_memory,
        "observation": True,
        "action": True,
        "next memory": has_memory,
        "probability": not all(rules.deterministic for rules in team),
        "next stage": controller.loop_to is not None,
    }
    header = [name for name in is_shown if is_shown[name]]
    yield header
    for agent, titles in groups:
        columns = _columns(controller, agent)
        for title in titles:
            yield from zip(itertools.repeat(title), *(columns[name] for name in header[1:]))


def _alike(controller: Controller) -> list[list[int]]:
    """The groups of agents that have equal rules and names."""
    contents = controller._contents()
    owners = contents.owners()
    keys = {
        owner: (contents.rules[owner].key(), contents.actions[owner], contents.observations[owner])
        for owner in set(owners)
    }
    groups = defaultdict[Hashable, list[int]](list)
    for agent, owner in enumerate(owners):
        groups[keys[owner]].append(agent)
    return list(groups.values())


def _usable_rows(rules: AgentRules, loop_to: int | None) -> Ints:
    """The rows that some model could use, by stage, memory and observation, with `start` first.

    Only the first decision may have `start`, and it has memory 0.
    """
    stage, memory, observation = np.ix_(
        np.arange(rules.stages), np.arange(rules.memory), np.arange(rules.observations)
    )
    rows = rules.row(stage, observation, memory)
    first = rows[0] if loop_to == 0 else rows[0, 0]
    return np.r_[rules.row(0, rules.observations, 0), first.ravel(), rows[1:].ravel()]


def _choices(rules: AgentRules, loop_to: int | None) -> int:
    return int(np.diff(rules.row_start)[_usable_rows(rules, loop_to)].sum())


def _columns(controller: Controller, agent: int) -> dict[str, list[str]]:
    rules = controller._rules[agent]
    rows = _usable_rows(rules, controller.loop_to)
    places, entries = gather_rows(rules.row_start, rows)
    grid = (rules.stages, rules.observations + 1, rules.memory)
    stage, observation, memory = np.unravel_index(rows[places], grid)
    observations = controller._observations[agent]
    numbers = {
        "stage": stage,
        "memory": memory,
        "next memory": rules.next_memory[entries],
        "next stage": np.where(stage + 1 < rules.stages, stage + 1, controller.loop_to or 0),
    }
    return {
        **{name: list(map(str, column.tolist())) for name, column in numbers.items()},
        "observation": _named(observation, (*observations, start_name(observations))),
        "action": _named(rules.action[entries], controller._actions[agent]),
        "probability": [f"{share:.15g}" for share in rules.probability[entries].tolist()],
    }


def _named(places: Ints, names: Names) -> list[str]:
    cells = list(map(spreadsheet_text, names))
    return [cells[place] for place in places.tolist()]


def _of_trees(trees: Sequence[TreeRules], agents: Names) -> _Rows:
    """A row for each leaf. An agent follows the first of its rows whose condition holds."""
    groups = [(tree, _titles(members, agents)) for tree, members in sharers(trees)]
    _require_room(sum(tree.leaves * len(titles) for tree, titles in groups))
    yield "agent", "rule", "if", "then"
    for tree, titles in groups:
        wording = TreeWording(tree, agents)
        rules = [
            (str(number), *map(spreadsheet_text, rule))
            for number, rule in enumerate(_decision_list(tree.root, wording, ()), 1)
        ]
        yield from ((title, *rule) for title in titles for rule in rules)


def _decision_list(
    node: Branch | Leaf, wording: TreeWording, passed: tuple[str, ...]
) -> Iterator[tuple[str, str]]:
    """Each leaf's condition and choice. A test that fails is left out: an earlier row took it."""
    while isinstance(node, Branch):
        question = wording.question(node)
        yield from _decision_list(question.yes, wording, (*passed, question.text))
        node = question.no
    yield " and ".join(passed) or "otherwise", wording.leaf(node)


def _titles(members: Sequence[int], agents: Names) -> list[str]:
    title = agents_title(members, names=agents)
    titles = [title] if len(title) <= _LONGEST_TITLE else [agents[agent] for agent in members]
    return list(map(spreadsheet_text, titles))


def _require_room(rules: int) -> None:
    if rules >= MAX_ROWS:
        raise limits.too_large(
            "the spreadsheet would have",
            rules + 1,
            "rows",
            MAX_ROWS,
            "shorten the controller with `decpomdp simplify`, or export it as C",
        )
