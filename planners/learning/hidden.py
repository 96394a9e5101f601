"""Copying and comparing a policy's hidden state, whatever it is made of."""

import copy
import inspect
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from decpomdp_envs import InputError


def as_array(value: Any) -> np.ndarray[Any, Any]:
    """`value` as a NumPy array. A PyTorch tensor may be on any device, and may need gradients."""
    return np.asarray(value.detach().cpu() if _is_tensor(value) else value)


def snapshot(hidden: Any) -> Any:
    """A copy that later writes to `hidden` cannot reach."""
    if _is_tensor(hidden):
        return hidden.detach().clone()
    if type(hidden) is tuple and _is_flat(hidden):
        return hidden
    if type(hidden) in (tuple, list):
        return type(hidden)(map(snapshot, hidden))
    if isinstance(hidden, tuple) and hasattr(hidden, "_make"):
        return hidden._make(map(snapshot, hidden))
    if type(hidden) is dict:
        return {key: snapshot(entry) for key, entry in hidden.items()}
    try:
        return copy.deepcopy(hidden)
    except TypeError:
        raise _incomparable(hidden) from None


def value_key(hidden: Any) -> Hashable:
    """A hashable that is equal for hidden states of equal value."""
    if hidden is None or isinstance(hidden, int | float | str | bytes | np.generic):
        return hidden
    if isinstance(hidden, tuple | list):
        return type(hidden), tuple(hidden if _is_flat(hidden) else map(value_key, hidden))
    if isinstance(hidden, set):
        return frozenset(hidden)
    if isinstance(hidden, Mapping):
        return Mapping, frozenset((key, value_key(entry)) for key, entry in hidden.items())
    if hasattr(hidden, "__array__"):
        array = as_array(hidden)
        if array.dtype.kind == "f":
            array = array + 0  # makes -0.0 and 0.0 the same bytes
        content = value_key(array.tolist()) if array.dtype.hasobject else array.tobytes()
        return array.shape, array.dtype.str, content
    if type(hidden).__eq__ is not object.__eq__ and _is_hashable(hidden):
        return hidden
    try:
        return value_key(_contents(hidden))
    except TypeError:
        raise _incomparable(hidden) from None


def _contents(hidden: Any) -> list[Any]:
    """What `copy` would rebuild an object from: its class, fields and items."""
    if isinstance(hidden, type) or inspect.isroutine(hidden):
        return [id(hidden)]
    _, *parts = hidden.__reduce_ex__(2)
    listed = [list(part) if hasattr(part, "__next__") else part for part in parts]
    return [id(type(hidden)), *listed]


def _incomparable(hidden: Any) -> InputError:
    return InputError(
        f"a hidden state of type {type(hidden).__name__} cannot be copied and compared by value; "
        "use numbers, arrays or tensors, or tuples, lists and dicts of them"
    )


def _is_flat(entries: Any) -> bool:
    return set(map(type, entries)) <= {int, float, str, bytes, np.int64}


def _is_tensor(value: Any) -> bool:
    return hasattr(value, "detach") and hasattr(value, "dtype") and hasattr(value, "__array__")


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
