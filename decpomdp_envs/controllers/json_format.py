"""The controller file: versioned JSON with one line for each agent and stage, or tree node."""

import json
from collections import Counter
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.json_checks import distinct_names, dumps, filled_list, require_keys
from decpomdp_envs.controllers.requirements import Requirements
from decpomdp_envs.controllers.tree_format import read_tree, tree_text
from decpomdp_envs.errors import ControllerError, is_whole, suggestion
from decpomdp_envs.files import PathLike
from decpomdp_envs.model.names import Names, start_name
from decpomdp_envs.trees.rules import TreeRules

FORMAT = "decpomdp-controller"
VERSION = 4  # the newest; a file has the lowest version that can hold it
_SAME_AS_SINCE = 2
_TREES_SINCE = 4
_OPTIONAL_SINCE = {"names": 3, "source_memory": 3, "objective": 4}  # the version that added the key
_RULE = 'a rule is ["action", next memory], or a list of ["action", next memory, probability]'


class Contents(NamedTuple):
    """All that a controller file holds. With `trees`, it has no `rules` or `observations`."""

    rules: tuple[AgentRules, ...]
    loop_to: int | None
    actions: tuple[Names, ...]
    observations: tuple[Names, ...]
    # These are optional keys of the file, and two controllers that differ only here are equal.
    names: Names | None = None  # of the agents
    source_memory: int | None = None  # of the policy that it was extracted from, if that had more
    objective: Requirements = Requirements()  # that it was planned for
    trees: tuple[TreeRules, ...] | None = None

    @classmethod
    def of_trees(cls, trees: Sequence[TreeRules]) -> "Contents":
        """The contents for a team of trees, in which equal trees are one object."""
        firsts: dict[TreeRules, TreeRules] = {}
        shared = tuple(firsts.setdefault(tree, tree) for tree in trees)
        return cls((), None, tuple(tree.actions for tree in shared), (), trees=shared)

    def owners(self) -> list[int]:
        """For each agent, the first that shares its very rules and has the same names."""
        firsts: dict[Hashable, int] = {}
        keys = self.trees or zip(map(id, self.rules), self.actions, self.observations, strict=True)
        return [firsts.setdefault(key, agent) for agent, key in enumerate(keys)]


def to_text(contents: Contents) -> str:
    """The text of the file."""
    owners = contents.owners()
    agents = ",\n".join(
        _agent_text(contents, agent) if owner == agent else f'    {{"same_as": {owner}}}'
        for agent, owner in enumerate(owners)
    )
    values = contents._asdict() | {"objective": contents.objective.to_json()}
    keys = [key for key in _OPTIONAL_SINCE if values[key]]
    optional = "".join(f'  "{key}": {dumps(values[key])},\n' for key in keys)
    needed = [_TREES_SINCE if contents.trees else 1, *(_OPTIONAL_SINCE[key] for key in keys)]
    if len(set(owners)) < len(owners):
        needed.append(_SAME_AS_SINCE)
    loop = "" if contents.trees else f'  "loop_to": {dumps(contents.loop_to)},\n'
    return (
        f'{{\n  "format": "{FORMAT}",\n  "version": {max(needed)},\n{optional}'
        f'{loop}  "agents": [\n{agents}\n  ]\n}}\n'
    )


def read(path: PathLike) -> Contents:
    """Read and check a controller file."""
    try:
        return from_document(_parse(Path(path).read_bytes()))
    except OSError as error:
        raise ControllerError(
            f"cannot read the controller {path}: {error.strerror}; check the path"
        ) from error
    except ControllerError as error:
        raise ControllerError(f"{path}: {error}") from None


def from_document(document: Any) -> Contents:
    """Check parsed JSON, and return what it holds."""
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ControllerError(
            f'this is not a controller file: it lacks "format": "{FORMAT}"; '
            "make one with `decpomdp solve --out` or `Controller.save`"
        )
    version = document.get("version")
    if not is_whole(version):
        raise ControllerError(
            f'"version" must be a whole number, with no quotes or point; got {version!r:.40}'
        )
    if not 1 <= document["version"] <= VERSION:
        raise ControllerError(
            f"the file has format version {version!r}, and this release reads versions 1 to "
            f"{VERSION}; upgrade decpomdp-envs if the file is newer"
        )
    optional = [
        key
        for key, since in _OPTIONAL_SINCE.items()
        if key in document and document["version"] >= since
    ]
    has_trees = _has_trees(document)
    if has_trees and document["version"] < _TREES_SINCE:
        raise ControllerError(f'a file with trees has "version": {_TREES_SINCE}; got {version}')
    loop = [] if has_trees else ["loop_to"]
    require_keys(document, ["format", "version", *loop, "agents", *optional], "the file")
    read_agent = read_tree if has_trees else _read_agent
    agents: list[Any] = []
    for index, agent in enumerate(filled_list(document["agents"], '"agents"')):
        try:
            is_copy = (
                document["version"] >= _SAME_AS_SINCE
                and isinstance(agent, dict)
                and "same_as" in agent
            )
            agents.append(agents[_owner(agent, index)] if is_copy else read_agent(agent))
        except ControllerError as error:
            raise ControllerError(f"agent {index}: {error}") from None
    if has_trees:
        contents = Contents.of_trees(agents)
    else:
        rules, actions, observations = zip(*agents, strict=True)
        contents = Contents(rules, document["loop_to"], actions, observations)
    names = distinct_names(document, "names") if "names" in document else None
    if names is not None and len(names) != len(agents):
        raise ControllerError(f'"names" has {len(names)} for {len(agents)} agents; give one each')
    memory = document.get("source_memory", 1)
    if not (is_whole(memory) and memory > 0):
        raise ControllerError(f'"source_memory" must be a count from 1 up; got {memory!r:.40}')
    objective = Requirements.from_json(document.get("objective", {}))
    return contents._replace(
        names=names, source_memory=document.get("source_memory"), objective=objective
    )


def _has_trees(document: dict[str, Any]) -> bool:
    """The first agent decides, and the others must be of its kind."""
    match document.get("agents"):
        case [{"tree": _} | {"entries": _}, *_]:
            return True
    return False


def _agent_text(contents: Contents, agent: int) -> str:
    if contents.trees:
        return tree_text(contents.trees[agent])
    return _table_text(contents.rules[agent], contents.actions[agent], contents.observations[agent])


def _table_text(rules: AgentRules, actions: Names, observations: Names) -> str:
    starts = rules.row_start.tolist()
    chosen = [actions[action] for action in rules.action.tolist()]
    entries = list(zip(chosen, rules.next_memory.tolist(), rules.probability.tolist(), strict=True))

    def rule(row: int) -> Any:
        choices = entries[starts[row] : starts[row + 1]]
        return choices[0][:2] if len(choices) == 1 else choices

    def stage_line(stage: int) -> str:
        by_observation = {}
        for observation, name in enumerate((*observations, start_name(observations))):
            first = rules.row(stage, observation, 0)
            by_observation[name] = [rule(first + memory) for memory in range(rules.memory)]
        return dumps(by_observation)

    stages = ",\n        ".join(map(stage_line, range(rules.stages)))
    return (
        f'    {{\n      "actions": {dumps(actions)},\n'
        f'      "observations": {dumps(observations)},\n      "memory": {rules.memory},\n'
        f'      "stages": [\n        {stages}\n      ]\n    }}'
    )


def _parse(data: bytes) -> Any:
    try:
        return json.loads(data, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise ControllerError(
            f"line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}); "
            "mend that place, or save the controller again"
        ) from None
    except ControllerError:
        raise
    except UnicodeDecodeError as error:
        raise ControllerError(
            f"byte {error.start} is not Unicode text; a controller is a JSON file saved as UTF-8"
        ) from None
    except (ValueError, RecursionError):
        raise ControllerError(
            "the JSON is nested too deeply or has an overlong number; save the controller again"
        ) from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise ControllerError(f"the key {repeated!r} stands twice in one object; keep one")
    return mapping


def _owner(agent: dict[str, Any], index: int) -> int:
    require_keys(agent, ["same_as"], 'an agent with "same_as"')
    owner = agent["same_as"]
    if type(owner) is not int or not 0 <= owner < index:
        raise ControllerError(
            f'"same_as" must be the number of an earlier agent; got {owner!r:.40}'
        )
    return owner


def _read_agent(agent: Any) -> tuple[AgentRules, Names, Names]:
    require_keys(agent, ["actions", "observations", "memory", "stages"], "the agent")
    actions = distinct_names(agent, "actions")
    observations = distinct_names(agent, "observations")
    memory = agent["memory"]
    stages = filled_list(agent["stages"], '"stages"')
    if not is_whole(memory) or memory < 1:
        raise ControllerError(f'"memory" must be a whole number, 1 or more; got {memory!r:.40}')
    with_start = [*observations, start_name(observations)]
    action_numbers = {name: index for index, name in enumerate(actions)}
    entries = []
    row = 0
    for stage_number, stage in enumerate(stages):
        require_keys(stage, with_start, f"stage {stage_number}")
        for observation in with_start:
            place = f"stage {stage_number}, observation {observation!r}"
            if not isinstance(stage[observation], list) or len(stage[observation]) != memory:
                raise ControllerError(f"{place} must list {memory} rules, one for each memory")
            for memory_state, rule in enumerate(stage[observation]):
                try:
                    entries += [(row, *entry) for entry in _read_rule(rule, action_numbers, memory)]
                except ControllerError as error:
                    raise ControllerError(f"{place}, memory {memory_state}: {error}") from None
                row += 1
    shape = (len(stages), len(observations), memory, len(actions))
    return AgentRules.from_entries(shape, *zip(*entries, strict=True)), actions, observations


def _read_rule(rule: Any, actions: dict[str, int], memory: int) -> list[tuple[int, int, float]]:
    if not isinstance(rule, list) or not rule:
        raise ControllerError(f"found {rule!r:.60}; {_RULE}")
    is_certain = len(rule) == 2 and isinstance(rule[0], str)
    entries = []
    for entry in [[*rule, 1]] if is_certain else rule:
        if not isinstance(entry, list) or len(entry) != 3 or not isinstance(entry[0], str):
            raise ControllerError(f"found {rule!r:.60}; {_RULE}")
        action, next_memory, probability = entry
        if action not in actions:
            hint = suggestion(action, actions) or '; use one of the names under "actions"'
            raise ControllerError(f"unknown action {action!r}{hint}")
        if type(next_memory) is not int or not 0 <= next_memory < memory:
            raise ControllerError(
                f"the next memory must be from 0 to {memory - 1}; got {next_memory!r:.40}"
            )
        if type(probability) not in (int, float) or not 0 <= probability < 2:
            raise ControllerError(f"a probability must be from 0 to 1; got {probability!r:.40}")
        entries.append((actions[action], next_memory, probability))
    return entries
