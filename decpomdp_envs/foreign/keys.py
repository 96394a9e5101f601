"""Knowing states and observations by their values.

An observation's text is also its name in a model and in a controller's file.
"""

import dataclasses
import math
from collections import deque
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from decpomdp_envs.errors import InputError


def as_numpy(value: Any) -> Any:
    """Another library's array, such as PyTorch's or JAX's, as NumPy's; anything else as it is."""
    if isinstance(value, np.ndarray | np.generic) or not hasattr(value, "__array__"):
        return value
    # `tolist` also serves on another device, with gradients, and for types that NumPy lacks.
    return np.asarray(value.tolist() if hasattr(value, "tolist") else value)


def key_of(value: Any) -> Hashable:
    """A hashable copy of a value: arrays, lists and dicts become tuples, and sets are frozen."""
    if type(value) is int:
        return value
    value = as_numpy(value)
    if isinstance(value, np.ndarray | np.generic):
        if not value.ndim:
            scalar = value.item()
            return scalar if isinstance(scalar, np.generic) else key_of(scalar)
        if value.dtype == object:
            return tuple(map(key_of, np.asarray(value)))
        entries = value.ravel().tolist()
        has_nan = value.dtype.kind == "f" and math.isnan(sum(entries))
        return tuple(map(key_of, entries) if has_nan else entries)
    if isinstance(value, float) and math.isnan(value):
        return math.nan  # containers take a NaN to be equal only to the same object
    if isinstance(value, tuple | list | deque | bytearray):
        return tuple(map(key_of, value))
    if isinstance(value, Mapping):
        return tuple((name, key_of(value[name])) for name in sorted(value, key=str))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _key_of_dataclass(value)
    return frozenset(value) if isinstance(value, set) else value


def text_of(key: Any) -> str:
    """The text of a key. Keys that are equal, such as 1, 1.0 and True, have the same."""
    if isinstance(key, tuple):
        return f"({', '.join(map(text_of, key))})"
    if isinstance(key, frozenset):
        return f"{{{', '.join(sorted(map(text_of, key)))}}}"
    is_integral = isinstance(key, int) or (isinstance(key, float) and key.is_integer())
    return str(int(key)) if is_integral else repr(key)


class ObservationNames(dict[Hashable, str]):
    """The texts of the observations so far, by key."""

    def __call__(self, observation: Any) -> str:
        """The observation's text."""
        key = key_of(observation)
        try:
            return self[key]
        except TypeError:
            raise _nameless(observation) from None

    def __missing__(self, key: Hashable) -> str:
        _require_faithful_text(key)
        self[key] = text = text_of(key)
        return text


def _key_of_dataclass(value: Any) -> Hashable:
    """The key of a dataclass. A frozen one that holds only plain values is its own key."""
    fields = tuple(
        getattr(value, field.name) for field in dataclasses.fields(value) if field.compare
    )
    key = key_of(fields)
    options = value.__dataclass_params__
    is_plain = options.frozen and options.eq and repr(key) == repr(fields)
    return value if is_plain else (type(value).__name__, key)


def _require_faithful_text(key: Any) -> None:
    """An address, or a text that is cut short, would merge observations that differ."""
    if isinstance(key, tuple | frozenset):
        for part in key:
            _require_faithful_text(part)
    elif not isinstance(key, int | float | str | bytes) and (
        " at 0x" in repr(key) or "..." in repr(key)
    ):
        raise _nameless(key)


def _nameless(value: Any) -> InputError:
    return InputError(
        f"the observation {value!r:.80} cannot be told from others by its value; wrap the "
        "environment to give numbers, text or arrays, or tuples and dicts of them"
    )
