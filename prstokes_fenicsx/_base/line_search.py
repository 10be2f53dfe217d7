"""The step length at which the energy stops falling."""

from __future__ import annotations

import math
from collections.abc import Callable

#: Lengths stay within the range in which their squares are numbers.
_RANGE = math.log(1e150)
#: A bracket of this relative width ends the search at a kink of the law...
_NARROW = 1e-3
#: ...and bisection reaches it from the whole range in a third of these trials.
_TRIALS = 60


def step_length(
    rise: Callable[[float], float], goal: float, longest: float, tolerance: float
) -> float:
    """Solve rise(α) = goal to a relative ``tolerance``, for 0 < α ≤ ``longest``.

    ``rise`` is the growth of the energy's slope along the step, so it increases from zero. It is
    close to a power of α, and the answer may be many decades from one, so the secant method
    runs on the logarithms, within a bracket.
    """
    low, high = -_RANGE, min(math.log(longest), _RANGE)
    x, slope, previous = 0.0, 1.0, None
    for _ in range(_TRIALS):
        value = rise(math.exp(x))
        miss = -math.inf if value <= 0 else math.log(value / goal) if value < math.inf else math.inf
        if abs(miss) <= tolerance or (miss < 0 and x >= high):
            break
        low, high = (x, high) if miss < 0 else (low, x)
        if math.isfinite(miss):
            if previous is not None and (miss - previous[1]) * (x - previous[0]) > 0:
                slope = (miss - previous[1]) / (x - previous[0])
            previous, guess = (x, miss), x - miss / slope
        else:
            guess = x - math.copysign(1 + abs(x), miss)
        if guess >= high == math.log(longest) and miss < 0:
            x = high
        else:
            x = guess if low < guess < high else (low + high) / 2
        if high - low < _NARROW:
            break
    return math.exp(x)
