"""Optional: what kind of family it is. Models and tables ask these, and never its name."""

from typing import ClassVar, NamedTuple

import numpy as np

from gam_core.protocols.family.required import Required


class Dispersion(NamedTuple):
    """What a `dispformula` with the linear predictor x stands for.

    `power * x` takes the place of `theta[position]`, or of the log scale if that is None. Predictions of the
    dispersion are `exp(reported * x)`. `limit` names the simpler family that it tends to, if there is one.
    """

    position: int | None
    power: float = 1.0
    reported: float = 1.0
    limit: str = ""


class Traits(Required):
    """The defaults describe a continuous response with one predictor and no further parameter."""

    independent_rows: ClassVar[bool] = True
    """False for a `CoupledFamily`."""
    discrete: ClassVar[bool] = False
    """Whether the response takes whole values only."""
    classes: ClassVar[str | None] = None
    """`ordered` or `nominal`, if the response is a class and `predict` gives each one's probability."""
    outputs: ClassVar[tuple[str, ...]] = ()
    """What to call the columns of `predict`, if it has one for each formula."""
    censored: ClassVar[bool] = False
    """Whether the response may be a pair of limits, of which the second may be infinite."""
    indexed: ClassVar[bool] = False
    """Whether it joins several families, its first argument, and the response's second column says which is
    each row's. That column is then the last row of `eta`, which has no coefficients."""
    link_gives_mean: ClassVar[bool] = False
    """Whether the inverse of the first link is known to be the mean. If `mean` is not given and this is not
    set, each fit tests it on draws, and warns if it is not so."""
    has_trials: ClassVar[bool] = False
    """Whether `y` is a share of the trials that `extra` holds, which the weights include."""
    wraps: ClassVar[bool] = False
    """Whether its first argument is another family."""
    formula_prefixes: ClassVar[tuple[str, ...]] = ()
    """What the names of each further formula's terms begin with, such as `zi`. Without, they end in `.1`."""
    theta_is_orthogonal: ClassVar[bool] = True
    """Whether standard errors may take theta as known, as mgcv's and lme4's do. If not, they allow for its
    estimation, and in `glmer` for that of the variances, as glmmTMB's do."""
    stan_density: ClassVar[str | None] = None
    """Row i's weighted log density in Stan, from `y[i]`, `w[i]`, `mu[i]`, `{log_mu}`, `{log_rest}` for
    `log(1 - mu)`, `scale` and `theta`. A subclass does not inherit it."""

    @property
    def auxiliary(self) -> tuple[str, ...]:
        """Names of coefficients that need no formula. Each is a further, constant row of `eta`."""
        return ()

    @property
    def n_predictors(self) -> int:
        """K, the number of rows of `eta`."""
        return len(self.links) + len(self.auxiliary) + self.indexed

    @property
    def n_theta(self) -> int:
        """T, the number of extra parameters to estimate."""
        return 0

    @property
    def has_scale(self) -> bool:
        """Whether a dispersion parameter divides the loss and is estimated."""
        return False

    @property
    def has_mass_at_zero(self) -> bool:
        """Whether a response can be exactly zero. If not, a `ziformula` makes it a hurdle model."""
        return self.discrete

    @property
    def dispersion_parameter(self) -> Dispersion | None:
        """By default it is the scale, or else a lone theta, which is taken to be a logarithm.

        If it is one of theta, every method must also take a theta of shape (T, n).
        """
        return Dispersion(None) if self.has_scale else Dispersion(0) if self.n_theta == 1 else None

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
    def fisher_in_glmer(self) -> bool:
        """Whether `glmer`'s determinant has the expected weights, as lme4's has. glmmTMB's has the
        observed."""
        return self.classical and not self.has_scale

    @property
    def has_intercept(self) -> bool:
        """False if a constant added to `eta` changes nothing, so that the intercept must go."""
        return True

    @property
    def has_likelihood(self) -> bool:
        """False if it states only a mean and a variance. By R's custom, the names of those begin alike."""
        return not self.name.startswith("quasi")

    @property
    def latent_variance(self) -> float | None:
        """The residual variance on the scale of `eta`, if the response is a latent variable's sign."""
        return None

    @property
    def quantile(self) -> float | None:
        """The share of responses that should lie below a prediction, if that is a quantile and not a mean."""
        return None

    @property
    def has_r_squared(self) -> bool:
        """Whether a summary compares `mean` with the response."""
        return self.n_predictors == 1 and self.independent_rows and not self.classes

    def defines(self, method: str) -> bool:
        """Whether it gives its own version of an optional method."""
        return not getattr(type(self), method).__module__.startswith(__package__)

    def describe(self, theta: np.ndarray) -> str:
        """The family as a summary prints it."""
        return self.name

    def natural_theta(self, theta: np.ndarray) -> np.ndarray:
        """The extra parameters as users know them, fixed ones included."""
        return np.array(theta)
