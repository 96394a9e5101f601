"""A picture of simulated episodes: the quantiles of the return, and the means by stage."""

import numpy as np

from decpomdp_envs.text import printable
from planners.evaluation.estimate import Estimate
from planners.inspecting.picture import FAINT, page

_MOST_METRICS = 4
_MARKED = (0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999)


def to_distribution(estimate: Estimate, kind: str) -> bytes:
    """The bytes of an "svg" or "png" file."""
    metrics = list(estimate.metrics_by_stage.items())[:_MOST_METRICS]
    curves = [("reward", estimate.by_stage), *metrics]
    edge = np.clip(1 / estimate.episodes, _MARKED[0] / 2, 0.1)
    shares = 1 / (1 + np.geomspace(1 / edge - 1, edge / (1 - edge), 401))
    with page(480, 220 + 130 * len(curves), kind) as (figure, file):
        figure.set_layout_engine("constrained")
        top, *others = figure.subplots(1 + len(curves), height_ratios=[1.6, *[1] * len(curves)])
        top.plot(shares, [estimate.quantile(share) for share in shares.tolist()])
        top.axhline(estimate.mean, color=FAINT, linestyle="--", linewidth=1, label="mean")
        top.set_xscale("logit")  # it gives the tails room
        marked = [share for share in _MARKED if edge <= share <= 1 - edge]
        top.set_xticks(marked, [f"{100 * share:g}%" for share in marked])
        top.set(xlabel="share of episodes that earn this or less", ylabel="return")
        top.set_title(f"Estimates from {estimate.episodes:,} episodes", loc="left")
        top.minorticks_off()
        top.legend(frameon=False)
        for axes, (name, means) in zip(others, curves, strict=True):
            axes.plot(means, marker="." if means.size <= 100 else None)
            axes.set_title(f"mean {printable(name)[:60]} at each stage, undiscounted", loc="left")
            axes.xaxis.get_major_locator().set_params(integer=True)
        others[-1].set_xlabel("stage")
    return file.getvalue()
