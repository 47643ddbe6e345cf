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


def printed_order(points: np.ndarray) -> np.ndarray:
    """The order in which mgcv lists points of several coordinates: by their text, as R prints them."""
    ranks = []
    for column in points.T:
        distinct, places = np.unique(column, return_inverse=True)
        texts = np.array([_printed(value) for value in distinct.tolist()], dtype="S")
        ranks.append(np.unique(texts, return_inverse=True)[1][places])
        if len(distinct) == len(points):
            break
    return np.lexsort(ranks[::-1])


def _printed(value: float) -> str:
    """To 15 digits, in the shorter of the fixed and the scientific form."""
    text = f"{value + 0.0:.15g}"
    if 1e-3 <= abs(value) < 1e5:
        return text
    forms = (
        np.format_float_positional(float(text), trim="-"),
        np.format_float_scientific(float(text), trim="-"),
    )
    return min(forms, key=len)
