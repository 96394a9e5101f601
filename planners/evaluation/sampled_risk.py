"""The entropic value of a sample of returns.

It is the logarithm of a mean of the *weights* `exp(risk * return)`. The stronger the risk, the more
of that mean comes from a few extreme episodes. The *effective* number of episodes, `sum(w) ** 2 /
sum(w ** 2)`, says how many. If it is small, the episodes that matter most are usually missing, so
the estimate is too near the mean and its standard error too small.
"""

import math
from typing import NamedTuple

import numpy as np

from decpomdp_envs import InputError
from decpomdp_envs.sparse import Floats

_ENOUGH = 100  # effective episodes; half of a smaller sample is enough too
_HOPELESS_SPREAD, _HANDFUL = 6, 5
_BISECTIONS = 10


class Entropic(NamedTuple):
    """An estimate of an entropic value."""

    value: float
    stderr: float
    effective_episodes: float


def entropic_of(returns: Floats, risk: float) -> Entropic:
    """The estimate, however few episodes it rests on. The standard error is the delta method's."""
    count = returns.size
    value, influence = _first_order(returns, risk)
    if count == 1:
        return Entropic(value, math.inf, 1.0)
    stderr = float(influence.std(ddof=1)) / math.sqrt(count)
    # The logarithm of a noisy mean is too low by half of that mean's relative variance.
    bias = -risk * stderr**2 / 2
    return Entropic(value - bias, stderr, _effective(1 + risk * influence))


def is_reliable(found: Entropic, episodes: int) -> bool:
    """Whether an estimate from so many episodes rests on enough of them."""
    return found.effective_episodes >= min(_ENOUGH, episodes / 2)


def is_hopeless(returns: Floats, risk: float) -> bool:
    """Whether even far more episodes like these would leave the estimate unreliable.

    Of normal returns, a share `exp(-(risk * deviation) ** 2)` is effective. Skewed ones may do
    better, so the sample must bear that out.
    """
    is_wide = abs(risk) * returns.std() > _HOPELESS_SPREAD
    return bool(is_wide and entropic_of(returns, risk).effective_episodes < _HANDFUL)


def episodes_needed(found: Entropic, episodes: int) -> float:
    """About how many would make an estimate reliable. More episodes bring weightier ones too."""
    return 3 * _ENOUGH * episodes / found.effective_episodes


def refusal(found: Entropic, returns: Floats, risk: float, other_remedy: str) -> InputError:
    """The error for an estimate that is not reliable."""
    milder = _tempered(returns, risk, min(2 * _ENOUGH, returns.size / 2))
    return InputError(
        f"the entropic value at risk {risk:g} cannot be estimated: it rests on about "
        f"{found.effective_episodes:.0f} of {returns.size:,} episodes, those with the "
        f"{'lowest' if risk < 0 else 'highest'} returns, and needs "
        f"{min(_ENOUGH, returns.size // 2)}. The return's standard deviation is "
        f"{returns.std():.3g}; use a risk nearer to 0, such as {milder:.1g}, or {other_remedy}"
    )


def pseudo_returns(returns: Floats, risk: float) -> Floats:
    """One number for each episode, whose mean estimates the entropic value, for a search to use.

    Each is the estimate plus the episode's influence on it. So they serve as returns do: they give
    a standard error, and their differences on paired episodes give that of a comparison.

    A plain estimate lies among the returns that were seen, so under a strong risk it would miss
    most of what a wide spread costs. The weights are therefore taken at a milder risk, where enough
    episodes count. From there the logarithm of their mean is extended by its first two derivatives,
    which are the weighted mean and variance. That is exact for a normal distribution.
    """
    if not risk:
        return returns
    milder = _tempered(returns, risk, min(2 * math.sqrt(returns.size), returns.size / 2))
    value, influence = _first_order(returns, milder)
    if milder == risk:
        return value + influence
    weights = 1 + milder * influence
    mean = float((weights * returns).mean())
    gaps = returns - mean
    variance = float((weights * gaps**2).mean())
    rest = risk - milder
    slopes = mean + weights * gaps
    curvatures = variance + weights * (gaps**2 - variance)
    return (milder * (value + influence) + rest * slopes + rest**2 / 2 * curvatures) / risk


def _first_order(returns: Floats, risk: float) -> tuple[float, Floats]:
    """The sample's entropic value, and each episode's influence, `(weight / mean - 1) / risk`."""
    if abs(risk) * np.ptp(returns) < 1e-100:
        mean = float(returns[0] + (returns - returns[0]).mean())
        return mean, returns - mean
    # Measured from the weightiest episode nothing overflows, and `expm1` keeps a small risk exact.
    peak = returns.max() if risk > 0 else returns.min()
    losses = np.expm1(risk * (returns - peak))
    loss = float(losses.mean())
    return float(peak) + math.log1p(loss) / risk, (losses - loss) / (1 + loss) / risk


def _effective(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum())


def _tempered(returns: Floats, risk: float, episodes: float) -> float:
    """`risk`, or about the strongest one below it at which that many episodes are effective."""
    exponents = risk * (returns - (returns.max() if risk > 0 else returns.min()))
    if _effective(np.exp(exponents)) >= episodes:
        return risk
    # Weights within a factor of e leave over half of the episodes effective.
    low, high = 1 / -float(exponents.min()), 1.0
    for _ in range(_BISECTIONS):
        share = math.sqrt(low * high)
        if _effective(np.exp(share * exponents)) >= episodes:
            low = share
        else:
            high = share
    return low * risk
