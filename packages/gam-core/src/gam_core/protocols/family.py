"""The Family protocol.

Shapes, for n rows, K linear predictors and T extra parameters: `eta` is (K, n), even when K is 1,
and `theta` is (T,), on an unbounded working scale. The engine sees a log-likelihood in two parts:

    log-likelihood = -sum(loss(eta, theta)) / scale + normalizer(theta, scale)
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gam_core.arrays import Array
from gam_core.covariates import Covariate, Factor
from gam_core.derivatives import derive
from gam_core.errors import InputError
from gam_core.protocols.link import Link
from gam_core.saturated import saturated_log_density


class Observations(NamedTuple):
    """What a likelihood needs of each row, besides the model matrix.

    `y` is (n,) or (n, d), `weights` (n,) and `offset` (K, n). `extra` is the family's own, with a
    row per observation, such as binomial trials. A row of weight zero must contribute nothing.
    """

    y: Array
    weights: Array
    offset: Array
    extra: Array = None

    def take(self, rows: Any) -> "Observations":
        """The rows that a slice, a mask or an index array selects."""
        extra = None if self.extra is None else self.extra[rows]
        return Observations(self.y[rows], self.weights[rows], self.offset[:, rows], extra)


class Derivatives(NamedTuple):
    """The loss of some rows, and its derivatives. The last three are None if there is no `theta`."""

    loss: Array  # summed over rows
    gradient: Array  # (K, n)
    hessian: Array  # (K, K, n)
    theta_gradient: Array = None  # (T,), summed
    theta_hessian: Array = None  # (T, T), summed
    cross: Array = None  # (T, K, n)


class Start(NamedTuple):
    """Where a fit begins: a valid constant for each predictor, and the extra parameters."""

    eta: np.ndarray
    theta: np.ndarray


class Family(ABC):
    """A distribution for the response, given its linear predictors.

    Implement it as a frozen, hashable dataclass with `links`, `log_likelihood`, `start` and `draw`.
    Every derivative is supplied; override one to give it in closed form. Methods that take `Array`
    are traced, so they must not branch on values.
    """

    name: ClassVar[str]

    independent_rows: ClassVar[bool] = True
    """False for a `CoupledFamily`."""

    discrete: ClassVar[bool] = False
    """Whether the response takes whole values only."""
    classes: ClassVar[str | None] = None
    """`ordered` or `nominal`, if the response is a class and `predict` gives each one's probability."""
    outputs: ClassVar[tuple[str, ...]] = ()
    """What to call the columns of `predict`, if it has one for each formula."""
    link_gives_mean: ClassVar[bool] = False
    """Whether the inverse of the first link is known to be the mean. If `mean` is not given and this is not
    set, each fit tests it on draws, and warns if it is not so."""

    @property
    @abstractmethod
    def links(self) -> tuple[Link, ...]:
        """A link for each formula."""

    @property
    def auxiliary(self) -> tuple[str, ...]:
        """Names of coefficients that need no formula. Each is a further, constant row of `eta`."""
        return ()

    @property
    def n_predictors(self) -> int:
        """K, the number of rows of `eta`."""
        return len(self.links) + len(self.auxiliary)

    @property
    def n_theta(self) -> int:
        """T, the number of extra parameters to estimate."""
        return 0

    @property
    def has_scale(self) -> bool:
        """Whether a dispersion parameter divides the loss and is estimated."""
        return False

    @property
    def classical(self) -> bool:
        """Whether `loss` is half the deviance of a fixed variance function, as GCV and `glm` require."""
        return False

    @property
    def quadratic(self) -> bool:
        """Whether the loss is exactly quadratic in `eta`, so that one Gram matrix serves the whole fit."""
        return False

    @property
    def fisher_differs(self) -> bool:
        """Whether `expected_information` differs from the observed, and is used for EDF and `Vp`."""
        return False

    @property
    def has_intercept(self) -> bool:
        """False if a constant added to `eta` changes nothing, so that the intercept must go."""
        return True

    def defines(self, method: str) -> bool:
        """Whether it gives its own version of an optional method."""
        return getattr(type(self), method) is not getattr(Family, method)

    def describe(self, theta: np.ndarray) -> str:
        """The family as a summary prints it."""
        return self.name

    def natural_theta(self, theta: np.ndarray) -> np.ndarray:
        """The extra parameters as users know them, fixed ones included."""
        return np.array(theta)

    def observations(
        self, responses: list[Covariate], weights: np.ndarray, offset: np.ndarray
    ) -> Observations:
        """Check and encode any rows of the response, or raise `InputError`.

        `responses` has the left side of each formula that has one.
        """
        if len(responses) != 1 or isinstance(responses[0], Factor) or responses[0].ndim != 1:
            raise InputError(f"The {self.name} family needs one numeric response, in the first formula.")
        self.check_response(responses[0])
        return Observations(responses[0], weights, offset)

    def check_response(self, y: np.ndarray) -> None:  # noqa: B027
        """Raise `InputError` if a value is outside the family's support."""

    @abstractmethod
    def start(self, obs: Observations) -> Start:
        """Starting values, from all rows or from a sample of them."""

    def initial_eta(self, obs: Observations, start: Start) -> Array:
        """A rough, valid (K, n) guess at `eta` from each row's own response; None for `start.eta`."""
        return None

    @abstractmethod
    def log_likelihood(self, y: Array, eta: Array, theta: Array) -> Array:
        """Each row's log density at weight and scale 1, written with `gam_core.namespace` or `jax.numpy`."""

    def loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        """Each row's weighted share of the loss. It is not finite where `eta` is invalid."""
        return -obs.weights * self.log_likelihood(obs.y, eta, theta)

    def total_loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        """The sum of `loss`. Unlike `loss`, this and the methods below also accept NumPy arrays."""
        return derive("total_loss", self, obs, eta, theta)

    def derivatives(self, obs: Observations, eta: Array, theta: Array) -> Derivatives:
        """The loss with its first and second derivatives."""
        return Derivatives(*derive("derivatives", self, obs, eta, theta))

    def curvature_gradient(
        self, obs: Observations, eta: Array, theta: Array, leverage: Array, expected: bool = False
    ) -> tuple[Array, Array]:
        """The gradient of `sum(leverage * W)` in `eta` (K, n) and in `theta` (T,), at fixed `leverage`.

        W is the (K, K, n) Hessian of the loss, or its expectation.
        """
        return derive("curvature_gradient", self, obs, eta, theta, leverage, expected)

    def expected_information(self, obs: Observations, eta: Array, theta: Array) -> Array:
        """The (K, K, n) weights for EDF, leverage and `Vp`. Override it together with `fisher_differs`."""
        return self.derivatives(obs, eta, theta).hessian

    def normalizer(self, obs: Observations, theta: Array, log_scale: Array) -> Array:
        """Each row's share of the part of the log-likelihood that does not depend on `eta`."""
        return 0.0 * obs.weights

    def normalizer_derivatives(
        self, obs: Observations, theta: Array, log_scale: Array
    ) -> tuple[Array, Array, Array]:
        """The summed `normalizer`, with its gradient and Hessian in the T + 1 values (theta, log scale)."""
        if not self.defines("normalizer"):
            return 0.0, np.zeros(self.n_theta + 1), np.zeros((self.n_theta + 1, self.n_theta + 1))
        return derive("normalizer_derivatives", self, obs, theta, log_scale)

    # The rest serves fitted models. It is given NumPy arrays and returns them.

    def log_density(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> np.ndarray:
        """Each row's weighted log-likelihood, constants included, as AIC counts it."""
        return derive("log_density", self, obs, eta, theta, scale)

    def deviance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Each row's weighted deviance at scale 1.

        With one predictor, the default finds each row's highest likelihood. With several it is minus twice
        the log-likelihood.
        """
        best = saturated_log_density(self, obs, eta, theta) if self.n_predictors == 1 else 0.0
        return 2 * (best - self.log_density(obs, eta, theta, 1.0))

    def null_eta(self, obs: Observations, eta: np.ndarray, start: Start) -> np.ndarray | None:
        """With several predictors: `eta` under the null model, or None if there is no null deviance."""
        return None

    def predict(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Predictions on the response scale: (n,), or (n, J) for several parameters or classes.

        The default is the `mean` if there is one predictor, and otherwise the inverse of each link.
        """
        if self.n_predictors == 1:
            return np.asarray(self.mean(eta, theta))
        columns = [np.asarray(link.inverse(row)) for link, row in zip(self.links, eta)]
        return columns[0] if len(columns) == 1 else np.stack(columns, axis=1)

    def predict_jacobian(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The (J, K, n) derivative of `predict` in `eta`, for standard errors."""
        if self.n_predictors == 1 and self.defines("mean"):
            step = 1e-5 * np.maximum(np.abs(eta), 1e-3)
            return ((self.predict(eta + step, theta) - self.predict(eta - step, theta)) / (2 * step))[None]
        jacobian = np.zeros((len(self.links), *eta.shape))
        for k, link in enumerate(self.links):
            jacobian[k, k] = link.inverse_derivatives(eta[k], 1)[1]
        return jacobian

    def mean(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The expected response, shaped like `y`. The default is the inverse of the first link."""
        return np.asarray(self.links[0].inverse(eta[0]))

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The variance of the response at weight and scale 1."""
        raise InputError(f"The {self.name} family defines no variance, so it has no Pearson residuals.")

    def variance_slope(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray | None:
        """dV/dmu, if the scale is reported by Fletcher's estimator; None for the criterion's own scale."""
        return None

    def residuals(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, kind: str) -> np.ndarray:
        """Residuals of one `kind`: `response`, `pearson`, `working` or `deviance`."""
        raw = obs.y - self.mean(eta, theta)
        if kind == "response":
            return raw
        if kind == "pearson":
            return raw * np.sqrt(obs.weights / self.variance(eta, theta))
        if kind == "working":
            return raw / self.links[0].inverse_derivatives(eta[0], 1)[1]
        if self.n_predictors > 1 and not self.defines("deviance"):
            raise InputError(f"The {self.name} family defines no deviance residuals. Try kind='response'.")
        return np.sign(raw) * np.sqrt(np.maximum(self.deviance(obs, eta, theta), 0))

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        """P(Y < y) and P(Y <= y) for each row."""
        raise InputError(f"The {self.name} family defines no distribution function.")

    @abstractmethod
    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        """A new response for each row, shaped like `y`.

        It reads the weights and `extra` of `obs`, not `y`.
        """

    def at_boundary(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Which rows are fitted at the very edge of the support, the mark of separation."""
        return np.zeros(eta.shape[1], dtype=bool)


class CoupledFamily(Family):
    """A one-predictor likelihood that is no sum over rows, such as Cox's. It sees the whole matrix X."""

    independent_rows: ClassVar[bool] = False

    @abstractmethod
    def coupled_derivatives(
        self, obs: Observations, eta: np.ndarray, X: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The loss, and its gradient (p,) and Hessian G (p, p) in the coefficients."""

    @abstractmethod
    def coupled_curvature_gradient(
        self, obs: Observations, eta: np.ndarray, X: np.ndarray, M: np.ndarray
    ) -> np.ndarray:
        """The (p,) gradient of `trace(M G)` in the coefficients, at fixed symmetric `M`."""


class Baseline(NamedTuple):
    """A cumulative baseline hazard, at each time of an event, sorted by stratum and then by time."""

    stratum: np.ndarray
    time: np.ndarray
    hazard: np.ndarray
    variance: np.ndarray  # at known coefficients
    slope: np.ndarray  # (times, p): minus the derivative in the coefficients


class HazardFamily(CoupledFamily):
    """Proportional hazards. `y` is the time, and the columns of `extra` are the event and the stratum."""

    @abstractmethod
    def baseline(self, obs: Observations, eta: np.ndarray, X: np.ndarray) -> Baseline:
        """The hazard at `eta = 0`."""
