"""What commands print. Results go to standard output, and notes to standard error."""

import json
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from decpomdp_envs import Controller, DecPOMDP, InputError
from decpomdp_envs.files import atomic_writer, require_writable, would_replace
from decpomdp_envs.loading import is_path
from decpomdp_envs.model.protocols import Team
from decpomdp_envs.text import printable

GRAPH_SUFFIXES = (".dot", ".gv", ".svg", ".png")
PICTURE_SUFFIXES = (".svg", ".png")
FEW_AGENTS = 8  # up to this many are listed one by one


def note(text: str) -> None:
    """Print a line to standard error."""
    print("\n".join(map(printable, text.split("\n"))), file=sys.stderr)


def print_json(fields: Mapping[str, Any]) -> None:
    """Print one JSON object. An infinite horizon is written "inf", and NaN null."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: plain(entry) for key, entry in value.items()}
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(value)
        return value

    print(json.dumps(plain(fields), allow_nan=False))


def print_fields(fields: Mapping[str, object]) -> None:
    """Print labels and values in two columns, for people."""
    width = max(map(len, fields))
    for label, value in fields.items():
        print(
            f"{label:<{width}}  {printable(number(value) if isinstance(value, float) else value)}"
        )


def number(value: float) -> str:
    """A value with six decimals; with six digits if it is tiny, and with all if it is huge."""
    if abs(value) >= 1e12:
        return repr(float(value))
    return f"{value:.6f}" if value == 0 or abs(value) >= 1e-3 else f"{value:.6g}"


def sizes(counts: Sequence[int], separator: str) -> str:
    """Each agent's size, or their range in a large team."""
    if len(counts) <= FEW_AGENTS:
        return separator.join(map(str, counts))
    return f"{counts[0]} each" if len(set(counts)) == 1 else f"{min(counts)} to {max(counts)}"


def value_text(value: float, stderr: float, estimated: bool) -> str:
    """A value, labelled where it is an estimate. A sampled one comes with its standard error."""
    if not estimated:
        return number(value)
    if stderr == 0 or math.isnan(stderr):
        return f"{number(value)} (an estimate)"
    decimals = min(max(1 - math.floor(math.log10(min(stderr, 10))), 0), 12)
    return f"{value:.{decimals}f} (an estimate, standard error {stderr:.{decimals}f})"


def note_own_discount(model: Team, discount: float | None) -> None:
    """Say so when a file's own discount is in force, since published values assume 1."""
    if discount is None and model.discount != 1 and isinstance(model, DecPOMDP):
        note(
            f"Note: using the file's own discount, {model.discount:g}. "
            "--discount 1 gives the published finite-horizon values."
        )


def require_file(out: str, suffixes: Sequence[str], what: str, source: str, kind: str) -> None:
    """Refuse a path for `what` that has another suffix, is the `source` or cannot be written."""
    if Path(out).suffix.lower() not in suffixes:
        raise InputError(f"cannot write {what} to {out}; end its name in {', '.join(suffixes)}")
    if would_replace(out, source):
        raise InputError(f"{out} is the {kind} itself; choose another path")
    require_writable(out)


def require_free(out: str, source: str) -> None:
    """Refuse a path for a controller that cannot be written, or is the model's."""
    require_writable(out)
    if is_path(source) and would_replace(out, source):
        raise InputError(f"--out {out} would overwrite the model; choose another path")


def write_picture(out: str, draw: Callable[[str], bytes]) -> None:
    """Write what `draw` returns for the kind of file, "svg" or "png"."""
    picture = draw(Path(out).suffix.lower()[1:])
    with atomic_writer(out) as file:
        file.write(picture)
    note(f"Wrote {out}")


def note_loop(controller: Controller, horizon: int | float) -> None:
    """Say so when a controller's own horizon is not the one that it was planned for."""
    if controller.loop_to is not None and horizon < math.inf:
        note(f"Note: this controller loops, so give --horizon {horizon} to evaluate it.")
