"""What commands say of a controller under an objective, as JSON fields and as lines for people."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from decpomdp_envs.text import printable
from planners.cli.output import value_text
from planners.runtime.constraints import limits_of

if TYPE_CHECKING:
    from planners import Result

_Fields = Mapping[str, Any]

_ALWAYS = ("value", "stderr", "estimated", "extrapolated", "markov", "metrics", "metric_stderr")
_FOR_A_LIST = ("values", "stderr_by_model", "metrics_by_model", "metric_stderr_by_model")


def result_fields(result: Result, sources: Sequence[str]) -> dict[str, Any]:
    """The figures of a result on the models that `sources` name."""
    fields = {name: getattr(result, name) for name in _ALWAYS}
    if len(sources) > 1:
        fields["models"] = sources
        fields |= {name: getattr(result, name) for name in _FOR_A_LIST}
    return fields | {
        "prices": result.prices,
        "still_gaining": result.settings.get("still_gaining", False),
        "seconds": result.seconds,
        "stopped": result.stopped,
    }


def objective_lines(fields: _Fields) -> dict[str, object]:
    """Each model's value, each metric with its limit and price, and what to know of them."""
    lines: dict[str, object] = {}
    errors = dict(enumerate(fields.get("stderr_by_model", ())))
    for number, value in enumerate(fields.get("values", ())):
        label = f"on model {number} ({printable(fields['models'][number])})"
        lines[label] = value_text(value, errors.get(number, 0.0), fields["estimated"])
    lines |= _metric_lines(fields)
    for metric, price in fields.get("prices", {}).items():
        lines[f"price of {printable(metric)}"] = (
            "not known"
            if price is None
            else f"{price:.3g} of value for one more unit of slack (an estimate)"
        )
    if fields.get("average"):
        lines["average"] = "yes: the figures are per decision, with no discount"
    return lines | caveat_lines(fields)


def caveat_lines(fields: _Fields) -> dict[str, object]:
    """The marks of a value that more samples alone would not make right, or the best."""
    lines: dict[str, object] = {}
    if fields.get("still_gaining"):
        lines["still gaining"] = "yes: a longer --time-limit is likely to bring more"
    if fields.get("extrapolated"):
        lines["extrapolated"] = "yes: the time limit cut the episodes short"
    if not fields.get("markov", True):
        lines["markov"] = "no: the state's key leaves something out, so values may be wrong"
    return lines


def _metric_lines(fields: _Fields) -> dict[str, str]:
    """A line for each metric on each model. A metric's lines stand together, to be compared."""
    totals = fields.get("metrics_by_model") or [fields["metrics"]]
    errors = fields.get("metric_stderr_by_model") or [fields.get("metric_stderr", {})] * len(totals)
    lines = {}
    for metric in dict.fromkeys(metric for on_model in totals for metric in on_model):
        for number, on_model in enumerate(totals):
            if metric in on_model:
                place = f" on model {number}" if len(totals) > 1 else ""
                error = errors[number].get(metric, 0.0)
                total = value_text(on_model[metric], error, fields["estimated"])
                lines[f"metric {printable(metric)}{place}"] = total + _limit(fields, metric, number)
    return lines


def _limit(fields: _Fields, metric: str, number: int) -> str:
    """The ends of a metric's limit, and whether it holds in that model if that was in question."""
    ends = [
        f"at {'least' if limit.is_lower else 'most'} {limit.amount:.12g}"
        for limit in limits_of(fields.get("constraints") or {})
        if limit.metric == metric
    ]
    if not ends:
        return ""
    text = f", of {' and '.join(ends)}"
    if "kept_by_model" in fields:
        text += ": kept" if fields["kept_by_model"][number][metric] else ": BROKEN"
    return text
