"""From a built-in's name or a file's path to a model, and from a model to a file."""

import os
from collections.abc import Mapping

from decpomdp_envs.benchmarks import registry
from decpomdp_envs.errors import ModelError
from decpomdp_envs.files import PathLike
from decpomdp_envs.model.decpomdp import DecPOMDP

ModelLike = DecPOMDP | PathLike


def load(
    source: ModelLike, discount: float | None = None, params: Mapping[str, object] | None = None
) -> DecPOMDP:
    """Return a built-in model, or read one from a file.

    Args:
        source: A `Path`, or a string with a separator or a suffix, is a file: `.dpomdp`, `.pomdp`
            or `.npz`, gzipped or not, told apart by content. Any other string is the name of a
            built-in, in which letter case, `-` and `_` do not matter. A model stands for itself.
        discount: Replaces the model's own discount.
        params: The parameters of a built-in family, such as `{"agents": 3}`.
    """
    if not isinstance(source, DecPOMDP | str | os.PathLike):
        raise ModelError(
            f"expected a model, a built-in's name or a path; got a {type(source).__name__}"
        )
    if isinstance(source, str) and not is_path(source):
        model = registry.build(source, params)
    elif params:
        raise ModelError("only built-in families take parameters; leave them out for this model")
    elif isinstance(source, DecPOMDP):
        model = source
    else:
        raise ModelError("model files cannot be read yet")
    return model if discount is None else model._with_discount(discount)


def as_model(model: ModelLike) -> DecPOMDP:
    """Return a model as it is, or load it by name or path."""
    return model if isinstance(model, DecPOMDP) else load(model)


def is_path(source: PathLike) -> bool:
    """Whether `source` names a file, and not a built-in."""
    return not isinstance(source, str) or any(mark in source for mark in "./\\")
