"""The arguments that several commands share, and how their text is read."""

import json
import math
from typing import Annotated, Any

import typer

from decpomdp_envs import InputError, centralised, communicating, load, loading

Model = Annotated[
    str, typer.Argument(metavar="MODEL", help="A built-in's name, or a model file's path.")
]
Models = Annotated[
    list[str],
    typer.Argument(
        metavar="MODEL...",
        help="A built-in's name, or a model file's path. Of several, the worst case counts.",
    ),
]
Constraints = Annotated[
    list[str] | None,
    typer.Option(
        "--constraints",
        "--constraint",
        metavar="METRIC=LIMIT",
        help="A limit on a metric's expected total: MOST, LEAST.. or LEAST..MOST; repeatable.",
    ),
]
Risk = Annotated[
    float,
    typer.Option("--risk", metavar="L", help="Use the entropic value: below 0 avoids risk."),
]
Average = Annotated[
    bool, typer.Option("--average", help="Use the long-run reward per decision, with horizon inf.")
]
ControllerFile = Annotated[str, typer.Argument(metavar="CONTROLLER", help="A controller file.")]
Discount = Annotated[
    float | None, typer.Option("--discount", metavar="G", help="Replace the model's discount.")
]
Params = Annotated[
    list[str] | None,
    typer.Option("--param", metavar="K=V", help="A parameter of a built-in family; repeatable."),
]
Horizon = Annotated[
    str, typer.Option("--horizon", metavar="T", help="The number of decisions, or inf.")
]
OptionalHorizon = Annotated[
    str | None,
    typer.Option(
        "--horizon", metavar="T", help="The number of decisions, or inf. Default: the controller's."
    ),
]
Seed = Annotated[int, typer.Option("--seed", metavar="N", help="The random seed.")]
Jobs = Annotated[
    int | None, typer.Option("--jobs", metavar="N", help="Cores to use. Default: all available.")
]
TimeLimit = Annotated[
    float | None,
    typer.Option("--time-limit", metavar="SECONDS", help="Stop after this long."),
]
Centralised = Annotated[
    bool,
    typer.Option("--centralised", help="Let one agent take all actions, and see all observations."),
]
Delay = Annotated[
    int | None,
    typer.Option(
        "--delay", metavar="STEPS", help="Let agents send their observations, with this delay."
    ),
]
Loss = Annotated[
    float | None,
    typer.Option("--loss", metavar="P", help="The probability that a message is lost."),
]
Links = Annotated[
    list[str] | None,
    typer.Option("--link", metavar="FROM,TO", help="Send only between these agents; repeatable."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]


def load_model(source: str, discount: float | None, params: list[str] | None) -> loading.Model:
    """The model that MODEL, `--discount` and `--param` describe."""
    return load(source, discount=discount, params=parse_pairs(params, "--param") or None)


def load_models(
    sources: list[str], discount: float | None, params: list[str] | None
) -> list[loading.Model]:
    """The same for MODEL..., with the flags applied to each."""
    return [load_model(source, discount, params) for source in sources]


def informed(
    models: list[loading.Model],
    is_centralised: bool,
    delay: int | None,
    loss: float | None,
    links: list[str] | None,
) -> list[loading.Model]:
    """The models with the communication that the flags describe, if any."""
    pairs = [parse_value(f"[{link}]") for link in links or []] or None
    given: dict[str, Any] = {"delay": delay, "loss": loss, "links": pairs}
    given = {name: value for name, value in given.items() if value is not None}
    if is_centralised and given:
        raise InputError("--centralised needs no messages; drop --delay, --loss and --link")
    if is_centralised:
        return list(map(centralised, models))
    return [communicating(model, **given) for model in models] if given else models


def parse_horizon(text: str) -> int | float:
    """Read `--horizon`."""
    if text.strip().lower() == "inf":
        return math.inf
    try:
        return int(text)
    except ValueError:
        raise InputError(f"--horizon must be a whole number or inf; got {text!r}") from None


def parse_optional_horizon(text: str | None) -> int | float | None:
    """Read `--horizon` where it may be left out."""
    return None if text is None else parse_horizon(text)


def parse_pairs(pairs: list[str] | None, flag: str) -> dict[str, Any]:
    """Read repeated `K=V` flags."""
    values = {}
    for pair in pairs or []:
        key, equals, text = pair.partition("=")
        if not equals or not key.strip():
            raise InputError(f"{flag} must be NAME=VALUE; got {pair!r}")
        if key.strip() in values:
            raise InputError(f"{flag} sets {key.strip()!r} twice; keep one")
        values[key.strip()] = parse_value(text)
    return values


def parse_value(text: str) -> Any:
    """A number, true or false, a list of them (`1,2` or `[1,2]`), or else the text itself."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for read in (json.loads, float, lambda listed: json.loads(f"[{listed}]")):
        try:
            return read(text)
        except (ValueError, RecursionError):
            continue
    return text
