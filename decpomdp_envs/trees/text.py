"""Trees as indented rules, in the names of their entries and actions."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from decpomdp_envs.text import agents_title, percent, printable
from decpomdp_envs.trees.features import NO_ACTION, Feature, FeatureKind
from decpomdp_envs.trees.rules import Branch, Leaf, TreeRules, count_leaves, nodes_under, sharers

_FALLBACKS_SHOWN = 2
_FALLBACK_LEGEND = "An action in brackets is taken if a mask forbids those before it."
_FORMULAS = {
    FeatureKind.DIFFERENCE: "{0} - {1}",
    FeatureKind.SUM: "{0} + {1}",
    FeatureKind.LENGTH: "|{0}| + |{1}|",
    FeatureKind.DISTANCE: "|{0} - {2}| + |{1} - {3}|",
}
_PLAIN_ENTRY = re.compile(r"(?!change of |\d)\w[\w.,\[\] ]*(?<! )")


class Question(NamedTuple):
    """A test, put so that the side with fewer leaves is the answer yes."""

    text: str
    yes: Branch | Leaf
    no: Branch | Leaf
    yes_is_low: bool


class TreeWording:
    """The words for one tree's tests and leaves.

    Args:
        agents: The names of all agents in the team.
    """

    def __init__(self, tree: TreeRules, agents: Sequence[str]) -> None:
        self._tree = tree
        self._agents = agents

    def question(self, branch: Branch) -> Question:
        """With the smaller side first, rules form `elif` chains and nest at most log2(n) deep."""
        low, high = count_leaves(branch.low), count_leaves(branch.high)
        if branch.feature.kind == FeatureKind.EQUALS:
            is_low = low < high
            text = self._equality(branch.feature, holds=not is_low)
        else:
            is_low = low <= high
            threshold = repr(branch.threshold).removesuffix(".0")
            text = f"{self._formula(branch.feature)} {'<=' if is_low else '>'} {threshold}"
        sides = (branch.low, branch.high) if is_low else (branch.high, branch.low)
        return Question(text, *sides, is_low)

    def leaf(self, leaf: Leaf) -> str:
        """The action, any that stand in for it, and the next memory if it may change."""
        text = _choices(
            [(self._action(action), probability) for action, probability in leaf.actions]
        )
        fallbacks = [
            self._action(action) for action, probability in leaf.actions if probability == 0
        ]
        if fallbacks:
            more = ", ..." if len(fallbacks) > _FALLBACKS_SHOWN else ""
            text += f" [{', '.join(fallbacks[:_FALLBACKS_SHOWN])}{more}]"
        memories = [
            ("stays" if state is None else f"becomes {state}", probability)
            for state, probability in leaf.memories
        ]
        next_memory = _choices(memories)
        return text if next_memory == "stays" else f"{text}; memory {next_memory}"

    def lines(self, node: Branch | Leaf, indent: str = "") -> Iterator[str]:
        """The rules at and below a node."""
        if isinstance(node, Leaf):
            yield indent + self.leaf(node)
            return
        keyword = "if"
        while isinstance(node, Branch):
            question = self.question(node)
            if isinstance(question.yes, Leaf):
                yield f"{indent}{keyword} {question.text}: {self.leaf(question.yes)}"
            else:
                yield f"{indent}{keyword} {question.text}:"
                yield from self.lines(question.yes, indent + "    ")
            node = question.no
            keyword = "elif"
        yield f"{indent}else: {self.leaf(node)}"

    def _action(self, action: int) -> str:
        name = printable(self._tree.actions[action])
        return name if name[:1].isalpha() else f"action {name}"

    def _equality(self, feature: Feature, holds: bool) -> str:
        inputs = self._tree.inputs
        wanted = str(feature.b)
        if feature.a == inputs.last_action:
            if feature.b == NO_ACTION:
                return "first decision" if holds else "not first decision"
            wanted = printable(self._tree.actions[feature.b])
        elif feature.a == inputs.agent and 0 <= feature.b < len(self._agents):
            wanted = printable(self._agents[feature.b])
        return f"{self._input(feature.a)} {'is' if holds else 'is not'} {wanted}"

    def _formula(self, feature: Feature) -> str:
        terms = [self._input(place) for place in feature.places]
        if feature.kind == FeatureKind.VALUE:
            return terms[0]
        enclosed = (f"({term})" if term.startswith("change of ") else term for term in terms)
        return _FORMULAS[feature.kind].format(*enclosed)

    def _input(self, place: int) -> str:
        words = self._tree.inputs.words
        if place in words:
            return words[place]
        is_change, entry = divmod(place, len(self._tree.entries))
        name = printable(self._tree.entries[entry])
        # A name such as "stage" or "a - b" would read as something else.
        if name in words.values() or not _PLAIN_ENTRY.fullmatch(unicodedata.normalize("NFC", name)):
            name = f'"{name}"'
        return f"change of {name}" if is_change else name


def tree_title(tree: TreeRules, members: Sequence[int], agents: Sequence[str]) -> str:
    """The agents that follow a tree, and its size."""
    size = "1 leaf" if tree.leaves == 1 else f"{tree.leaves} leaves"
    memory = f", {tree.memory} memory states" if tree.memory > 1 else ""
    return f"{agents_title(members, names=agents)} ({size}{memory})"


def legend(trees: Sequence[TreeRules]) -> list[str]:
    """The lines that explain any notation of these trees that is not evident."""
    leaves = (node for tree in trees for node in nodes_under(tree.root) if isinstance(node, Leaf))
    has_fallbacks = any(probability == 0 for leaf in leaves for _, probability in leaf.actions)
    return [_FALLBACK_LEGEND] if has_fallbacks else []


def team_text(trees: Sequence[TreeRules], agents: Sequence[str]) -> str:
    """The rules of a team. A tree that agents share is printed once."""
    parts = [
        "\n".join([tree_title(tree, members, agents), *TreeWording(tree, agents).lines(tree.root)])
        for tree, members in sharers(trees)
    ]
    return "\n\n".join([*parts, *legend(trees)])


def _choices(choices: list[tuple[str, float]]) -> str:
    possible = [(text, probability) for text, probability in choices if probability > 0]
    if len(possible) == 1:
        return possible[0][0]
    return ", ".join(f"{text} ({percent(probability)})" for text, probability in possible)
