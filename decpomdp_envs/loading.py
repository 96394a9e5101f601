"""From a built-in's name or a file's path to a model, and from a model to a file."""

import contextlib
import gzip
import os
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO, cast

from decpomdp_envs.benchmarks import registry
from decpomdp_envs.errors import InputError, ModelError, TooLargeError, suggestion
from decpomdp_envs.files import PathLike, atomic_writer
from decpomdp_envs.formats import npz, reader, writer
from decpomdp_envs.formats.source import ZIP_MAGIC, content
from decpomdp_envs.model.estimation.markov import warn_the_caller
from decpomdp_envs.model.factored.model import FactoredDecPOMDP
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP

Model = DecPOMDP | FactoredDecPOMDP
ModelLike = Model | PathLike


def load(
    source: ModelLike, discount: float | None = None, params: Mapping[str, object] | None = None
) -> Model:
    """Return a built-in model, or read one from a file.

    Args:
        source: A `Path`, or a string with a separator or a suffix, is a file: `.dpomdp`, `.pomdp`
            or `.npz`, gzipped or not, told apart by content. Any other string is the name of a
            built-in, in which letter case, `-` and `_` do not matter. A model stands for itself.
        discount: Replaces the model's own discount.
        params: The parameters of a built-in family, such as `{"agents": 3}`.
    """
    if not isinstance(source, Model | str | os.PathLike):
        raise ModelError(
            f"expected a model, a built-in's name or a path; got a {type(source).__name__}"
        )
    if isinstance(source, str) and not is_path(source):
        model = registry.build(source, params)
    elif params:
        raise ModelError("only built-in families take parameters; leave them out for this model")
    elif isinstance(source, Model):
        model = source
    else:
        model = _read(Path(source))
    return _warned_of(model if discount is None else model._with_discount(discount))


def save(model: ModelLike, path: PathLike) -> None:
    """Write a model to a file. An existing file is replaced only once the new one is complete.

    Args:
        model: A model, a built-in's name or a path.
        path: Its suffix picks the format. `.npz` holds any model exactly. `.dpomdp` (or
            `.dpomdp.gz`) is the text that other Dec-POMDP tools read; a model that it cannot
            hold is refused, and a factored one is flattened.
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"save takes a model and then a path; got a {type(path).__name__} last")
    name = Path(path).name.lower()
    if not name.endswith((".npz", ".dpomdp", ".dpomdp.gz")):
        raise ModelError(
            f"cannot tell which format to write from {os.fspath(path)!r}; end the name in "
            ".dpomdp, .dpomdp.gz or .npz"
        )
    with atomic_writer(path) as file:
        if name.endswith(".gz"):
            with gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as zipped:
                writer.write(as_tabular(model), cast(BinaryIO, zipped))
        elif name.endswith(".npz"):
            npz.write(as_model(model), file)
        else:
            writer.write(as_tabular(model), file)


def as_model(model: ModelLike) -> Model:
    """Return a model as it is, or load it by name or path."""
    return _warned_of(model) if isinstance(model, Model) else load(model)


def as_tabular(model: ModelLike) -> DecPOMDP:
    """Like `as_model`, for what needs tables: a factored model is flattened, or refused."""
    model = as_model(model)
    return model if isinstance(model, DecPOMDP) else model.flatten()


def is_markov(model: Model) -> bool:
    """False for an estimate whose samples showed that its state's key is not Markov."""
    return not isinstance(model, DecPOMDP) or model.markov


def _warned_of(model: Model) -> Model:
    """Every public function gets its model through here, also those that return a bare number."""
    if isinstance(model, DecPOMDP) and not model.markov:
        warn_the_caller(
            f"the estimate with {len(model.states):,} states has a key that is not Markov, so "
            "values and bounds on it may be wrong; measure a controller in the environment, with "
            "planners.simulate"
        )
    return model


def is_path(source: PathLike) -> bool:
    """Whether `source` names a file, and not a built-in."""
    return not isinstance(source, str) or any(mark in source for mark in "./\\")


def _read(path: Path) -> Model:
    if "\0" in str(path):
        raise ModelError(f"cannot read {str(path)!r}: a path cannot hold a null character")
    try:
        data = content(path)
        return npz.read(data) if data.startswith(ZIP_MAGIC) else reader.read(data)
    except FileNotFoundError:
        raise ModelError(f"there is no file {path}{_instead_of(path)}") from None
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror}; give a model file") from error
    except InputError as error:
        kind = TooLargeError if isinstance(error, TooLargeError) else ModelError
        raise kind(f"{path}{',' if str(error).startswith('line ') else ':'} {error}") from None


def _instead_of(missing: Path) -> str:
    """What the user may have meant: a file beside the missing one, or a built-in."""
    with contextlib.suppress(OSError):
        if near := suggestion(missing.name, os.listdir(missing.parent)):
            return near
    with contextlib.suppress(ModelError):
        name = registry.find(missing.name.partition(".")[0]).name
        return f"; for the built-in model, give just {name!r}"
    return "; check the path"
