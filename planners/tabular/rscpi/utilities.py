"""The form in which the backward pass holds risk-sensitive values.

With the utility of a value in place of the value, the entropic mean is a plain mean, and no
exponential is needed in an inner loop. Each lane is in one of two forms, at temperature L:

- gentle, `(exp(L V) - 1) / L - SHIFT`, while L times the spread of V is small. It loses nothing as
  L goes to 0, where it is V itself. The shift keeps it away from 0, so ties are relative.
- steep, `exp(L V)` with the sign of L, scaled at each stage so that the largest size is `PEAK`.

V is known only up to a constant, which no choice depends on. It is in units of its own stage, so
with discount g, stage t has the temperature `L g^t`, and late stages keep their precision.
"""

from decpomdp_envs.sparse import Floats
from planners.runtime.compiling import inlined, subroutine
from planners.tabular.rscpi.algebra import exp, exprel, extremes
from planners.tabular.rscpi.lanes import Lanes, Pointer, fill, if_greater, multiply_add

SHIFT = 2.0
PEAK = 1e15  # leaves float32 room for one stage's growth, up to a temperature of 100


@subroutine
def from_values(values: Pointer, out: Pointer, first: int, end: int, L: Lanes) -> Lanes:
    """Write the utilities of `values[first:end]`. Returns 1 in gentle lanes and 0 in steep ones."""
    zero, one = fill(L, 0.0), fill(L, 1.0)
    low, high = extremes(values, first, end)
    gentle = if_greater(_size(L) * (high - low), fill(L, 0.5), zero, one)
    heaviest = if_greater(zero, L, low, high)
    sign = _sign(L)
    for cell in range(first, end):
        steep = sign * exp(L * (values[cell] - heaviest))
        gap = values[cell] - high
        out[cell] = if_greater(gentle, zero, gap * exprel(L * gap) - fill(L, SHIFT), steep)
    return gentle


@subroutine
def rescale(
    U: Pointer, first: int, end: int, was_gentle: Lanes, L: Lanes, discount: float
) -> tuple[Lanes, Lanes]:
    """Prepare the next stage's utilities for a stage at temperature `L`.

    Each lane's change is linear in U, so one loop serves all three cases: a gentle lane counts its
    values from the highest, a steep one is scaled to `PEAK`, and a gentle one whose spread has
    grown too wide becomes steep. None turns gentle again.

    Returns the lanes that are still gentle, and the smallest steep utility over the largest.
    """
    zero, one = fill(L, 0.0), fill(L, 1.0)
    g = fill(L, discount)
    peak = fill(L, PEAK)
    low, high = extremes(U, first, end)
    slope = g / multiply_add(L * g, high + fill(L, SHIFT), one)
    reach = _size(L) * multiply_add(slope + slope, high - low, one)
    gentle = if_greater(reach, one, zero, was_gentle)
    largest = if_greater(zero, L, zero - low, high)
    largest = if_greater(largest, fill(L, 1e-20), largest, fill(L, 1e-20))
    centre = if_greater(was_gentle, zero, high, zero)
    factor = if_greater(was_gentle, zero, peak * _size(L) * slope, peak / largest)
    factor = if_greater(gentle, zero, slope, factor)
    offset = (was_gentle - gentle) * peak * _sign(L)
    for cell in range(first, end):
        U[cell] = multiply_add(U[cell] - centre, factor, offset)
    return gentle, if_greater(was_gentle, zero, one, low / largest)


@subroutine
def price_rewards(rewards: Floats, L: Lanes, growth: Pointer, gain: Pointer) -> None:
    """A reward turns the utility U into `growth * U`, to which gentle lanes add `gain`."""
    for index in range(rewards.size):
        r = fill(L, rewards[index])
        growth[index] = exp(L * r)
        gain[index] = if_greater(_size(L), fill(L, 1.0), r, r * exprel(L * r)) - fill(L, SHIFT)


@inlined
def _sign(L: Lanes) -> Lanes:
    return if_greater(fill(L, 0.0), L, fill(L, -1.0), fill(L, 1.0))


@inlined
def _size(L: Lanes) -> Lanes:
    return L * _sign(L)
