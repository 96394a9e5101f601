"""From a built-in's name or a file's path to a model."""

from collections.abc import Mapping

from decpomdp_envs.benchmarks.dectiger import dectiger
from decpomdp_envs.errors import ModelError
from decpomdp_envs.files import PathLike
from decpomdp_envs.model.decpomdp import DecPOMDP

ModelLike = DecPOMDP | PathLike


def load(
    source: ModelLike, discount: float | None = None, params: Mapping[str, object] | None = None
) -> DecPOMDP:
    """Return a built-in model by name."""
    if not isinstance(source, DecPOMDP) and (source != "dectiger" or params):
        raise ModelError(f"unknown model {source!r}; the built-in model is 'dectiger'")
    model = source if isinstance(source, DecPOMDP) else dectiger()
    return model if discount is None else model._with_discount(discount)


def as_model(model: ModelLike) -> DecPOMDP:
    """Return a model as it is, or load it by name or path."""
    return model if isinstance(model, DecPOMDP) else load(model)
