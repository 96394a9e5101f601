"""What commands print. Results go to standard output, and notes to standard error."""

import json
import math
import sys
from collections.abc import Mapping
from typing import Any

from decpomdp_envs import DecPOMDP
from decpomdp_envs.text import printable


def note(text: str) -> None:
    """Print a line to standard error."""
    print("\n".join(map(printable, text.split("\n"))), file=sys.stderr)


def print_json(fields: Mapping[str, Any]) -> None:
    """Print one JSON object. An endless horizon is written "inf"."""
    print(
        json.dumps({k: "inf" if v == math.inf else v for k, v in fields.items()}, allow_nan=False)
    )


def print_fields(fields: Mapping[str, object]) -> None:
    """Print labels and values in two columns, for people."""
    width = max(map(len, fields))
    for label, value in fields.items():
        print(
            f"{label:<{width}}  {printable(number(value) if isinstance(value, float) else value)}"
        )


def number(value: float) -> str:
    """A value with six decimals, or with six digits where decimals would hide it."""
    return f"{value:.6f}" if value == 0 or 1e-3 <= abs(value) < 1e12 else f"{value:.6g}"


def note_own_discount(model: DecPOMDP, discount: float | None) -> None:
    """Say so when a file's own discount is in force, since published values assume 1."""
    if discount is None and model.discount != 1:
        note(
            f"Note: using the file's own discount, {model.discount:g}. "
            "--discount 1 gives the published finite-horizon values."
        )
