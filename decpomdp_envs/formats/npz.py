"""The versioned `.npz` format, which holds any model exactly."""

import dataclasses
import io
import json
import math
import tokenize
import zipfile
import zlib
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from decpomdp_envs import limits
from decpomdp_envs.errors import InputError, ModelError, whole_number
from decpomdp_envs.formats import factored
from decpomdp_envs.model.factored.model import FactoredDecPOMDP
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP
from decpomdp_envs.model.tabular.metrics import Column
from decpomdp_envs.model.tabular.parts import Parts, checked_names
from decpomdp_envs.model.tabular.tables import Entries, FirstEntries, FirstTable, OutcomeTable
from decpomdp_envs.sparse import entry_rows, frozen

FORMAT = "decpomdp-envs model"
# A model is written in the lowest version that holds it. Version 2 added terminal states, masks
# and metrics, and version 3 the step limit and the mark of a key that is not Markov.
VERSIONS = (1, 2, 3)

# What zipfile, NumPy's header parser and json raise on bytes that they cannot make sense of.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError),
    *(ValueError, TypeError, LookupError, OverflowError, SyntaxError, tokenize.TokenError),
)


def write(model: DecPOMDP | FactoredDecPOMDP, file: BinaryIO) -> None:
    """Write `model`. The same model always gives the same arrays."""
    header, arrays = _contents(model) if isinstance(model, DecPOMDP) else factored.contents(model)
    arrays = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays}
    limits.require_file_size(arrays["header"].size + 2**12, limits.MAX_FILE_BYTES)
    limits.require_file_size(sum(a.nbytes + 2**12 for a in arrays.values()), limits.MAX_NPZ_BYTES)
    np.savez_compressed(file, **arrays)


def _contents(model: DecPOMDP) -> tuple[dict[str, Any], dict[str, Any]]:
    optional = model._optional_arrays()
    version = 2 if optional else 1
    if model.step_limit or not model.markov:
        version = 3
    header: dict[str, Any] = {"format": FORMAT, "version": version}
    for name in ("states", "actions", "observations", "discount", "samples"):
        header[name] = getattr(model, name)
    first = {f"first_{name}": array for name, array in model._first._asdict().items()}
    if version >= 2:
        header |= {"metrics": model.metrics, "arrays": list(optional)}
    if version >= 3:
        header |= {"step_limit": model.step_limit, "markov": model.markov}
    # A reader may skip these two, so they need no new version.
    if model._agents is not None:
        header["agents"] = model._agents
    if model._row_samples is not None:
        optional["row_samples"] = model._row_samples
    return header, {**model._outcomes._asdict(), **first, **optional}


def read(data: bytes) -> DecPOMDP | FactoredDecPOMDP:
    """The model in an `.npz` file's bytes. Nothing is unpickled."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            limits.require_file_size(size, limits.MAX_NPZ_BYTES)
            header = _header(archive)
            if header["format"] == factored.FORMAT:
                return factored.model_from(header, _array(archive, "tables"))
            outcomes = OutcomeTable(*(_array(archive, name) for name in OutcomeTable._fields))
            first = FirstTable(*(_array(archive, f"first_{name}") for name in FirstTable._fields))
            listed = header["arrays"] if header["version"] > 1 else []
            if "row_samples.npy" in archive.namelist():
                listed.append("row_samples")
            optional = {name: _array(archive, name) for name in listed}
        return _model(header, outcomes, first, optional)
    except InputError:
        raise
    except _DAMAGE as error:
        raise ModelError(
            f"the .npz file is damaged or cut short ({error}); save it again, or get a new copy"
        ) from error


def _header(archive: zipfile.ZipFile) -> dict[str, Any]:
    header = None
    if "header.npy" in archive.namelist():
        limits.require_file_size(archive.getinfo("header.npy").file_size, limits.MAX_FILE_BYTES)
        header = json.loads(_array(archive, "header").tobytes())
    if not isinstance(header, dict) or header.get("format") not in (FORMAT, factored.FORMAT):
        raise ModelError(
            "this archive is not a model written by save(); unpack it if it holds a model file, "
            "or give your own arrays to DecPOMDP.from_arrays"
        )
    known = VERSIONS if header["format"] == FORMAT else VERSIONS[:2]
    if header["version"] not in known:
        raise ModelError(
            f"the file has format version {header['version']!r}, and this release reads versions "
            f"1 to {known[-1]}; upgrade decpomdp-envs"
        )
    return header


def _array(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    """Read an array without trusting its stated shape, as `np.load` would in allocating it."""
    info = archive.getinfo(f"{name}.npy")
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is compressed in a way that NumPy does not write")
    with archive.open(info) as member:
        if np.lib.format.read_magic(member) != (1, 0):
            raise ValueError(f"{name} has an unknown array header")
        shape, by_column, dtype = np.lib.format.read_array_header_1_0(member)
        if dtype.kind not in "biuf":
            raise ValueError(f"{name} does not hold numbers")
        values = np.frombuffer(member.read(info.file_size), dtype)
    if name != "header":
        limits.require_entries(shape[0] - 1 if name == "row_start" else shape[0])
    return values.reshape(shape, order="F" if by_column else "C")


def _model(
    header: dict[str, Any],
    outcomes: OutcomeTable,
    first: FirstTable,
    optional: dict[str, NDArray[Any]],
) -> DecPOMDP:
    states, actions, observations = checked_names(
        header["states"], header["actions"], header["observations"]
    )
    starts = outcomes.row_start.astype(np.int64, casting="safe")
    size = outcomes.probability.size
    if (
        starts.shape != (math.prod(map(len, actions)) * len(states) + 1,)
        or (starts[0], starts[-1]) != (0, size)
        or (starts[1:] < starts[:-1]).any()
    ):
        raise ValueError("row_start does not fit the other arrays")
    start = _start(first, len(states), tuple(map(len, observations)))
    samples = None if header["samples"] is None else whole_number(header["samples"], "samples")
    parts = Parts(states, actions, observations, Entries(entry_rows(starts), *outcomes[1:]), start)
    parts = parts._replace(
        agents=header.get("agents", ()), row_samples=optional.pop("row_samples", None)
    )
    if header["version"] >= 3:
        parts = parts._replace(step_limit=header["step_limit"], markov=header["markov"])
    if optional:
        parts = _with_optional(parts, header["metrics"], optional)
    model = DecPOMDP._from_parts(parts, header["discount"], samples)
    return dataclasses.replace(
        model,
        _outcomes=_as_stored(model._outcomes, outcomes),
        _first=_as_stored(model._first, first),
    )


def _with_optional(parts: Parts, metrics: list[str], arrays: dict[str, NDArray[Any]]) -> Parts:
    def stored(values: NDArray[Any]) -> Column:
        return lambda _, wanted: values[wanted]

    agents = range(len(parts.actions))
    return parts._replace(
        terminal=arrays.get("terminal"),
        allowed=[arrays[f"allowed_{agent}"] for agent in agents] if "allowed_0" in arrays else None,
        metrics={name: stored(arrays[f"metric_{k}"]) for k, name in enumerate(metrics)},
    )


def _start(first: FirstTable, num_states: int, counts: tuple[int, ...]) -> Any:
    if first.observations.shape != (first.state.size, len(counts)):
        raise ValueError("first_observations does not fit the other arrays")
    if (first.observations != counts).any():
        return FirstEntries(*first)
    if (first.state >= num_states).any():
        raise ValueError("first_state is out of range")
    return np.bincount(first.state, first.probability, num_states)


def _as_stored(checked: Any, stored: Any) -> Any:
    """Undo validation's rescaling of long rows, whose sums rounding keeps away from 1."""
    ours = checked.probability
    theirs = stored.probability
    if ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-9, atol=0):
        return checked._replace(probability=frozen(theirs, np.float64))
    return checked
