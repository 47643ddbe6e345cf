"""The name, and the four members, that every family must have."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from gam_core.arrays import Array
from gam_core.observations import Observations, Start
from gam_core.protocols.link import Link


class Required(ABC):
    """All else that a `Family` offers is derived from these."""

    name: ClassVar[str]
    """What summaries and messages call it."""

    @property
    @abstractmethod
    def links(self) -> tuple[Link, ...]:
        """A link for each formula."""

    @abstractmethod
    def log_likelihood(self, y: Array, eta: Array, theta: Array) -> Array:
        """Each row's log density at weight and scale 1, written with `gam_core.namespace` or `jax.numpy`."""

    @abstractmethod
    def start(self, obs: Observations) -> Start:
        """Starting values, from all rows or from a sample of them."""

    @abstractmethod
    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        """A new response for each row, shaped like `y`.

        It reads the weights and `extra` of `obs`, not `y`.
        """
