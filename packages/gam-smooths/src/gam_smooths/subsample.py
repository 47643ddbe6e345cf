"""The rows that R's `set.seed(seed); sample(n, size)` draws, so that large data get mgcv's knots."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np


@lru_cache(maxsize=8)
def _state(seed: int) -> np.ndarray:
    """R fills the Mersenne Twister from a linear congruential sequence, after discarding 51 values."""
    values = []
    for _ in range(51 + 624):
        seed = (69069 * seed + 1) % 2**32
        values.append(seed)
    return np.array(values[51:], dtype=np.uint32)


def _top_halves(seed: int) -> Iterator[int]:
    generator = np.random.MT19937(0)
    generator.state = {"bit_generator": "MT19937", "state": {"key": _state(seed), "pos": 624}}
    while True:
        yield from (generator.random_raw(4096) >> 16).tolist()


@lru_cache(maxsize=4)
def r_sample(n: int, size: int, seed: int = 1) -> np.ndarray:
    """Positions from 0, in the order drawn. Each draw rejects values until one falls inside the pool."""
    halves, moved, drawn = _top_halves(seed), dict[int, int](), list[int]()
    remaining = n
    while len(drawn) < size:
        bits, value = (remaining - 1).bit_length(), 0
        for _ in range(bits // 16 + 1):
            value = (value << 16) | next(halves)
        value &= (1 << bits) - 1
        if value >= remaining:
            continue
        if n > 10**7:  # from so large a pool R draws with replacement, and rejects repeats
            if value not in moved:
                moved[value] = value
                drawn.append(value)
            continue
        remaining -= 1
        drawn.append(moved.get(value, value))
        moved[value] = moved.get(remaining, remaining)
    return np.array(drawn)
