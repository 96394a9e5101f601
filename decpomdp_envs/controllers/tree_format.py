"""One agent's tree in the controller file, with one line for each test and each leaf.

A test's feature is an entry's name, or a list of an operation and its arguments. So no name that a
user chooses can be mistaken for an operation.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

from decpomdp_envs.controllers.json_checks import distinct_names, dumps, filled_list, require_keys
from decpomdp_envs.errors import ControllerError, is_whole, suggestion
from decpomdp_envs.trees.features import NO_ACTION, PLACES_READ, Feature, FeatureKind, Inputs
from decpomdp_envs.trees.rules import KEEP_MEMORY, Branch, Leaf, TreeRules, require_depth

_COMBINATIONS = {
    kind.name.lower(): kind
    for kind in (FeatureKind.DIFFERENCE, FeatureKind.SUM, FeatureKind.LENGTH, FeatureKind.DISTANCE)
}
_INPUT = 'an entry\'s name, ["change", name], ["last action"], ["stage"], ["memory"] or ["agent"]'


def tree_text(tree: TreeRules) -> str:
    """The agent's object, indented to stand in the file's list of agents."""
    return (
        f'    {{\n      "actions": {dumps(tree.actions)},\n'
        f'      "entries": {dumps(tree.entries)},\n      "memory": {tree.memory},\n'
        f'      "tree": {_node_text(tree, tree.root, " " * 8)}\n    }}'
    )


def read_tree(agent: Any) -> TreeRules:
    """Check an agent's parsed object, and return its tree."""
    require_keys(agent, ["actions", "entries", "memory", "tree"], "the agent")
    actions = distinct_names(agent, "actions")
    entries = filled_list(agent["entries"], '"entries"')
    shown = [name for name in entries if name is not None]
    are_names = all(isinstance(name, str) and name.strip() for name in shown)
    if not are_names or len(set(shown)) < len(shown):
        raise ControllerError(
            f'"entries" must be distinct names in quotes, or null; got {entries!r:.80}'
        )
    memory = agent["memory"]
    if not is_whole(memory) or not 1 <= memory < 2**31:
        raise ControllerError(f'"memory" must be a whole number, 1 or more; got {memory!r:.40}')
    root = _Reader(entries, actions, memory).node(agent["tree"], ())
    return TreeRules(root, tuple(entries), actions, memory)


def _node_text(tree: TreeRules, node: Branch | Leaf, indent: str) -> str:
    if isinstance(node, Leaf):
        actions = [(tree.actions[action], chance) for action, chance in node.actions]
        leaf = {"action": _choices_json(actions)}
        if node.memories != KEEP_MEMORY:
            leaf["memory"] = _choices_json(list(node.memories))
        return dumps(leaf)
    test, passed, failed = _test_json(tree, node)
    deeper = indent + "  "
    return (
        f'{dumps(test)[:-1]},\n{indent}"then": {_node_text(tree, passed, deeper)},\n'
        f'{indent}"else": {_node_text(tree, failed, deeper)}}}'
    )


def _choices_json(choices: list[tuple[Any, float]]) -> Any:
    return choices[0][0] if len(choices) == 1 and choices[0][1] == 1 else choices


def _test_json(tree: TreeRules, branch: Branch) -> tuple[Any, Branch | Leaf, Branch | Leaf]:
    """The test, the node for when it holds, and the node for when it does not."""
    feature = branch.feature
    arguments = [_input_json(tree, place) for place in feature.places]
    if feature.kind == FeatureKind.EQUALS:
        wanted: Any = feature.b
        if feature.a == tree.inputs.last_action:
            wanted = None if feature.b == NO_ACTION else tree.actions[feature.b]
        return {"if": arguments[0], "is": wanted}, branch.high, branch.low
    tested = (
        arguments[0]
        if feature.kind == FeatureKind.VALUE
        else [feature.kind.name.lower(), *arguments]
    )
    return {"if": tested, "at_most": branch.threshold}, branch.low, branch.high


def _input_json(tree: TreeRules, place: int) -> Any:
    if place in tree.inputs.words:
        return [tree.inputs.words[place]]
    is_change, entry = divmod(place, len(tree.entries))
    return ["change", tree.entries[entry]] if is_change else tree.entries[entry]


class _Reader:
    """Reads the nodes of one tree."""

    def __init__(self, entries: list[str | None], actions: tuple[str, ...], memory: int) -> None:
        self._inputs = Inputs(len(entries))
        self._entries = {name: place for place, name in enumerate(entries) if name is not None}
        self._actions = {name: number for number, name in enumerate(actions)}
        self._memory = memory

    def node(self, given: Any, path: tuple[str, ...]) -> Branch | Leaf:
        """The node that the keys in `path` lead to."""
        require_depth(len(path))
        with _located(path):
            if not isinstance(given, dict):
                raise ControllerError(
                    f'found {given!r:.40}; write a test with "if", or a leaf with "action"'
                )
            if not given.keys() & {"if", "then", "else"}:
                return self._leaf(given)
            feature, threshold = self._test(given)
        passed = self.node(given["then"], (*path, "then"))
        failed = self.node(given["else"], (*path, "else"))
        if feature.kind == FeatureKind.EQUALS:
            return Branch(feature, threshold, low=failed, high=passed)
        return Branch(feature, threshold, low=passed, high=failed)

    def _test(self, given: dict[str, Any]) -> tuple[Feature, float]:
        require_keys(given, ["if", "is" if "is" in given else "at_most", "then", "else"], "a test")
        if "at_most" in given:
            return self._feature(given["if"]), _number(given["at_most"], '"at_most"')
        place = self._place(given["if"])
        wanted = given["is"]
        if place == self._inputs.last_action:
            wanted = NO_ACTION if wanted is None else _named(wanted, self._actions, "action")
        elif not is_whole(wanted) or abs(wanted) >= 2**31:
            raise ControllerError(f'"is" must be a whole number of 32 bits; got {wanted!r:.40}')
        return Feature(FeatureKind.EQUALS, place, wanted), 0.0

    def _feature(self, given: Any) -> Feature:
        match given:
            case [str(word), *arguments] if word in _COMBINATIONS:
                kind = _COMBINATIONS[word]
                if len(arguments) != PLACES_READ[kind]:
                    raise ControllerError(
                        f'"{word}" takes {PLACES_READ[kind]} inputs; got {len(arguments)}'
                    )
                return Feature(kind, *map(self._place, arguments))
        return Feature(FeatureKind.VALUE, self._place(given))

    def _place(self, given: Any) -> int:
        places = {word: place for place, word in self._inputs.words.items()}
        match given:
            case str(name):
                return _named(name, self._entries, "entry")
            case ["change", name]:
                return self._inputs.entries + _named(name, self._entries, "entry")
            case [str(word)] if word in places:
                return places[word]
        raise ControllerError(
            f'cannot read {given!r:.60}; an input is {_INPUT}, and "at_most" can also test the '
            f"{', '.join(_COMBINATIONS)} of inputs"
        )

    def _leaf(self, given: dict[str, Any]) -> Leaf:
        require_keys(given, ["action", "memory"] if "memory" in given else ["action"], "a leaf")
        actions = _choices(given["action"], "action")
        memories = _choices(given.get("memory"), "memory")
        for state, _ in memories:
            if state is not None and not (is_whole(state) and 0 <= state < self._memory):
                raise ControllerError(
                    f"the next memory must be from 0 to {self._memory - 1}, or null to keep it; "
                    f"got {state!r:.40}"
                )
        numbered = ((_named(name, self._actions, "action"), chance) for name, chance in actions)
        return Leaf(tuple(numbered), tuple(memories))


@contextlib.contextmanager
def _located(path: tuple[str, ...]) -> Iterator[None]:
    try:
        yield
    except ControllerError as error:
        raise ControllerError(f"at {'.'.join(('tree', *path))}: {error}") from None


def _choices(given: Any, what: str) -> list[tuple[Any, float]]:
    if not isinstance(given, list):
        return [(given, 1.0)]
    if not all(isinstance(pair, list) and len(pair) == 2 for pair in given):
        raise ControllerError(
            f'"{what}" must be one {what}, or a list of [{what}, probability]; got {given!r:.60}'
        )
    return [(choice, _number(chance, "a probability")) for choice, chance in given]


def _named(name: Any, numbers: dict[str, int], what: str) -> int:
    if isinstance(name, str) and name in numbers:
        return numbers[name]
    if not isinstance(name, str):
        raise ControllerError(f"an {what} must be a name in quotes; got {name!r:.40}")
    hint = suggestion(name, numbers) or "; use one of the names that the agent lists"
    raise ControllerError(f"unknown {what} {name!r:.60}{hint}")


def _number(given: Any, what: str) -> float:
    with contextlib.suppress(OverflowError):
        if type(given) in (int, float) and math.isfinite(given):
            return float(given)
    raise ControllerError(f"{what} must be a finite number, with no quotes; got {given!r:.40}")
