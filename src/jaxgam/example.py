"""Simulated rows, for trying things out."""

import numpy as np
import pandas as pd

from jaxgam.checks import count


def example_data(n: int = 300, seed: int = 0) -> pd.DataFrame:
    """Simulate a small table with responses of several kinds.

    Each response depends on `sin(6 x) + z`, on the `site`, and on a random effect of the `subject`.

    Parameters
    ----------
    n : int, default 300
        The number of rows.
    seed : int, default 0
        The seed of the random draws.

    Returns
    -------
    DataFrame
        The covariates `x z site subject`; a Gaussian response `y`; a Poisson one, `count`; and a
        survival `time`, with `event` False where it is censored.

    Raises
    ------
    InputError
        If `n` or `seed` is not a whole number.

    Examples
    --------
    >>> jaxgam.example_data().shape
    (300, 8)
    """
    rng, n = np.random.default_rng(count("seed", seed, 0)), count("n", n)
    effects, (x, z) = rng.normal(0, 0.4, 20), rng.random((2, n))
    site, subject = rng.integers(0, 3, n), rng.integers(0, 20, n)
    signal = np.sin(6 * x) + z + site / 2 + effects[subject]
    life, followed = rng.exponential(np.exp(1 - signal)), rng.exponential(3, n)
    columns = {
        "x": x,
        "z": z,
        "site": np.array(["a", "b", "c"])[site],
        "subject": [f"s{j + 1:02}" for j in subject],
        "y": rng.normal(signal, 0.5),
        "count": rng.poisson(np.exp(signal)),
        "time": np.minimum(life, followed),
        "event": life < followed,
    }
    return pd.DataFrame(columns)
