"""What the tables and the trees of a controller file are both written and checked with."""

import json
from typing import Any

from decpomdp_envs.errors import ControllerError, suggestion
from decpomdp_envs.model.names import Names


def dumps(value: Any) -> str:
    """JSON on one line, with letters of any language as they are."""
    return json.dumps(value, ensure_ascii=False)


def require_keys(mapping: Any, keys: list[str], what: str) -> None:
    """Refuse anything but an object with exactly these keys."""
    if not isinstance(mapping, dict):
        raise ControllerError(f"{what} must be an object with the keys {keys}")
    if mapping.keys() == set(keys):
        return
    for key in mapping:
        if key not in keys:
            hint = suggestion(key, keys) or "; remove it"
            raise ControllerError(f"{what} has the unknown key {key!r}{hint}")
    missing = next(key for key in keys if key not in mapping)
    raise ControllerError(f"{what} lacks the key {missing!r}; add it")


def filled_list(value: Any, what: str) -> list[Any]:
    """Return `value` if it is a list that is not empty."""
    if not isinstance(value, list) or not value:
        raise ControllerError(f"{what} must be a list that is not empty; got {value!r:.40}")
    return value


def distinct_names(agent: dict[str, Any], key: str) -> Names:
    """The list of names under `key`."""
    names = filled_list(agent[key], f'"{key}"')
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ControllerError(f'"{key}" must be distinct names in quotes; got {names!r:.80}')
    return tuple(names)
