"""The arithmetic of the exact passes under a risk `L`, accurate at any size and sign of it.

The entropic value does not split into a past and a future. With a *tilted* occupancy it does: one
that weighs each history by `exp(L * its rewards)`, and is scaled to sum to 1. The value of a plan
is then the entropic reward of each stage under that occupancy, summed as usual.
"""

import math

import numpy as np

from decpomdp_envs.sparse import Floats
from planners.runtime.compiling import inlined, kernel, subroutine

LEAST_MASS = 1e-280  # of a cell that is reached, however far it is tilted
_STEEPEST = 300.0  # the exponent at which utilities are cut off

# For the values so far: the one that weighs most, and relative to it the sums of p, p exp(L v) and
# p (exp(L v) - 1) / L. The last keeps its digits at a small risk, the one before at a large one.
Sums = tuple[float, float, float, float]
NO_SUMS = (0.0, 0.0, 0.0, 0.0)


@inlined
def _grown(v: float, L: float) -> tuple[float, float]:
    """`exp(L v)` and `(exp(L v) - 1) / L`."""
    power = L * v
    if abs(power) < 1e-5:
        gain = v * (1 + power / 2 * (1 + power / 3))
        return 1 + L * gain, gain
    if power < -0.5:
        growth = math.exp(power)
        return growth, (growth - 1) / L
    excess = math.expm1(power)
    return 1 + excess, excess / L


@inlined
def added(sums: Sums, p: float, v: float, L: float) -> Sums:
    """The sums with one more value `v`, of mass `p`."""
    peak, mass, growth, gain = sums
    if mass == 0:
        return v, p, p, 0.0
    if L * (v - peak) > 0:
        factor, step = _grown(peak - v, L)
        return v, mass + p, growth * factor + p, gain * factor + mass * step
    factor, step = _grown(v - peak, L)
    return peak, mass + p, growth + p * factor, gain + p * step


@inlined
def entropic(sums: Sums, L: float) -> float:
    """The entropic value of what was added."""
    peak, mass, growth, gain = sums
    loss = L * gain / mass
    if loss > -1e-8:
        return peak + gain / mass * (1 - loss / 2)
    return peak + (math.log1p(loss) if loss > -0.5 else math.log(growth / mass)) / L


@inlined
def tilted(p: float, power: float) -> float:
    """`p exp(power)`, which is known to be at most 1."""
    return min(max(p * _grown(min(power, 700.0), 1.0)[0], LEAST_MASS), 1.0)


@subroutine
def entropic_mean(d: Floats, v: Floats, L: float) -> float:
    """The entropic value of `v` under the occupancy `d`."""
    sums = NO_SUMS
    for cell in range(d.size):
        if d[cell] > 0:
            sums = added(sums, d[cell], v[cell], L)
    return entropic(sums, L)


@kernel
def entropic_rows(D: Floats, V: Floats, risks: Floats) -> Floats:
    """`entropic_mean` of each row."""
    out = np.empty(risks.size)
    for k in range(risks.size):
        out[k] = entropic_mean(D[k], V[k], risks[k])
    return out


@subroutine
def to_utilities(values: Floats, out: Floats, L: float, usual: float) -> None:
    """Write numbers whose means are in the same order as the entropic values of `values`."""
    widest = 0.0
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            widest = max(widest, abs(L * (values[i, j] - usual)))
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            v = values[i, j] - usual
            if widest < 1:
                out[i, j] = usual + _grown(v, L)[1]
            else:
                out[i, j] = math.copysign(math.exp(max(min(L * v, _STEEPEST), -_STEEPEST)), L)
