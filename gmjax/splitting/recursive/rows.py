"""A standard normal density in one dimension, as a row of narrower ones."""

import functools
import math

import numpy as np
from jaxtyping import Float

LONGEST = 64


@functools.cache
def rows(overlap: float) -> Float[np.ndarray, "3 count slot"]:
    """The means, log weights and widths of a row of each length, with mean 0 and variance 1.

    The means are evenly spaced, and `overlap` is the width over the spacing in a row of seven. The
    density then ripples by 2 exp(−2 π² overlap²). Longer rows are smoother and reach further.
    """
    table = np.zeros((3, LONGEST + 1, LONGEST))
    table[2] = 1
    for count in range(3, LONGEST + 1):
        means = np.linspace(-1, 1, count) * (2.8 + 1.15 * math.log((count - 1) / 6))
        width = min(overlap + 0.05 * math.log(count / 7), 0.65) * (means[1] - means[0])
        weights = np.exp(-(means**2) / 2)
        weights /= weights.sum()
        scale = math.sqrt(weights @ means**2 + width**2)
        table[:, count, :count] = means / scale, np.log(weights), np.full(count, width / scale)
    return table
