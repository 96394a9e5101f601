"""The comment in which a saved `.dpomdp` file keeps what its grammar cannot say.

Where names are not words of the grammar, the header gives a count and this comment the names.
Other programs skip it, and read the same numbers.
"""

import json
import re
from typing import Any

from decpomdp_envs.errors import is_whole
from decpomdp_envs.formats.header import Spaces
from decpomdp_envs.formats.statements import LineError
from decpomdp_envs.model.names import Names, declared_agents, is_unnamed, numerals

VERSION = 1
_PREFIX = "# decpomdp-envs: "
_LINE = re.compile(rf"^[ \t]*{_PREFIX}(\{{.*)", re.MULTILINE)


def comment(fields: dict[str, Any]) -> str:
    """The line that holds `fields`."""
    return _PREFIX + json.dumps({"version": VERSION, **fields})


def apply(opening: str, spaces: Spaces) -> tuple[Spaces, int | None, Names]:
    """The true names, the samples and the agents' names, if the `opening` text has the comment."""
    if _PREFIX not in opening or not (found := _LINE.search(opening)):
        return spaces, None, ()
    try:
        fields = json.loads(found[1])
        samples = fields.get("samples")
        if fields["version"] != VERSION:
            raise ValueError(f"it is of version {fields['version']!r}, not {VERSION}")
        if samples is not None and not (is_whole(samples) and samples > 0):
            raise ValueError("samples is not a count")
        named = Spaces(
            _restored(spaces.states, fields.get("states")),
            _restored_by_agent(spaces.actions, fields.get("actions")),
            _restored_by_agent(spaces.observations, fields.get("observations")),
        )
        agents = _restored(numerals(len(spaces.actions)), fields.get("agents"))
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        line = opening.count("\n", 0, found.start()) + 1
        raise LineError(
            f"line {line}: the comment with the model's names cannot be used ({error}); "
            "correct it or delete it"
        ) from error
    return named, samples, declared_agents(agents) or ()


def _restored_by_agent(declared: tuple[Names, ...], kept: Any) -> tuple[Names, ...]:
    if kept is not None and len(kept) != len(declared):
        raise ValueError("it is for another number of agents")
    return tuple(map(_restored, declared, kept or [None] * len(declared)))


def _restored(declared: Names, kept: Any) -> Names:
    if kept is None or not is_unnamed(declared):
        return declared
    if not isinstance(kept, list) or len(kept) != len(declared):
        raise ValueError(f"it lacks a list of {len(declared)} names, as the header counts")
    return tuple(map(str, kept))
