"""A model's summaries, diagnostics and simulations. Each imports its module on first use."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxgam.fitted.fit import Fit
from jaxgam.fitted.scenario import Scenario

if TYPE_CHECKING:
    from jaxgam.inference.report import Summary


class InferenceMethods:
    """Part of `Model`."""

    _fit: Fit

    @property
    def Vp_(self) -> np.ndarray:
        """The Bayesian covariance of `coefficients_`."""
        return self._covariance("bayesian")

    @property
    def Ve_(self) -> np.ndarray:
        """The frequentist covariance of `coefficients_`."""
        return self._covariance("frequentist")

    @property
    def Vc_(self) -> np.ndarray:
        """`Vp_`, corrected for the uncertainty of the smoothing parameters. It needs REML or ML."""
        return self._covariance("corrected")

    def _covariance(self, kind: str) -> np.ndarray:
        from jaxgam.inference.covariance import reported_covariance

        return reported_covariance(self._fit, kind)

    @property
    def null_deviance_(self) -> float:
        """The deviance of the intercept and offset alone; NaN for a family that defines none."""
        from jaxgam.inference.goodness import null_deviance

        return null_deviance(self._fit)

    @property
    def log_likelihood_(self) -> float:
        """R's `logLik`."""
        from jaxgam.inference.goodness import row_statistics

        return row_statistics(self._fit).log_likelihood

    @property
    def aic_(self) -> float:
        """AIC, with degrees of freedom corrected as in Wood, Pya and Saefken (2016)."""
        return 2 * self._likelihood_df() - 2 * self.log_likelihood_

    @property
    def bic_(self) -> float:
        """BIC, with the degrees of freedom of `aic_`."""
        return float(np.log(self._fit.estimate.totals.n)) * self._likelihood_df() - 2 * self.log_likelihood_

    def _likelihood_df(self) -> float:
        from jaxgam.inference.covariance import corrected_edf

        fit = self._fit
        return corrected_edf(fit) + (not fit.scale_known) + fit.family.n_theta

    def _variance_slopes(self) -> Any:
        """What Satterthwaite's degrees of freedom need, if the model's tests use them."""
        return None

    def _by_maximum_likelihood(self) -> Any:
        """The model whose `log_likelihood_` is a maximized marginal likelihood."""
        return self

    def summary(self) -> "Summary":
        """Tests and fit statistics. It prints as R's does; `.parametric` and `.smooth` are its tables."""
        from jaxgam.inference.summary import summarize

        return summarize(self)

    def glance(self) -> pd.DataFrame:
        """One row of fit statistics and convergence details."""
        from jaxgam.inference.summary import statistics

        criteria = {"log_likelihood": self.log_likelihood_, "aic": self.aic_, "bic": self.bic_}
        return pd.DataFrame([statistics(self) | criteria])

    def residuals(self, kind: str = "deviance", *, seed: int = 0) -> np.ndarray:
        """`deviance`, `pearson`, `working`, `response` or randomized `quantile` residuals."""
        from jaxgam.inference.residuals import residuals

        return residuals(self._fit, kind, seed)

    def augment(self) -> pd.DataFrame:
        """The input rows with `.fitted .resid .hat .std_resid .cooksd`, NaN where a row was dropped."""
        from jaxgam.inference.residuals import augment

        return augment(self._fit)

    def concurvity(self, full: bool = True) -> pd.DataFrame:
        """How much of each term the rest of the model, or each other term, could stand in for."""
        from jaxgam.inference.concurvity import concurvity

        return concurvity(self._fit, full)

    def k_check(self, *, subsample: int = 20_000, n_permutations: int = 400, seed: int = 0) -> pd.DataFrame:
        """Whether each basis is large enough. A low p-value, with `edf` near `k`, says to raise k."""
        from jaxgam.inference.basis_check import k_check

        return k_check(self._fit, subsample, n_permutations, seed)

    def qq(
        self, kind: str = "deviance", *, n_simulations: int = 100, level: float = 0.95, seed: int = 0
    ) -> pd.DataFrame:
        """Sorted residuals beside simulated ones: `.theoretical .observed .lower .upper`."""
        from jaxgam.inference.residuals import envelope

        return envelope(self._fit, kind, n_simulations, level, seed)

    def check(
        self, kind: str = "deviance", *, n_simulations: int = 100, seed: int = 0, axes: Any = None
    ) -> tuple[Any, Any]:
        """Draw `qq` and three more residual plots. Returns `(figure, axes)`."""
        from jaxgam.plot.check import plot_check

        return plot_check(self._fit, kind, n_simulations, seed, axes)

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """A standard deviation for each smoothing parameter and for the residual, with Wald intervals."""
        from jaxgam.inference.components import variance_components

        return variance_components(self._fit, level)

    def random_effects(self) -> pd.DataFrame:
        """The conditional modes: `group term level estimate std_error`."""
        from jaxgam.inference.components import random_effects

        return random_effects(self._fit)

    def grid(self, /, *vary: str, n: int = 100, **values: Any) -> pd.DataFrame:
        """New data in which the named columns vary, and the rest stay at their median or commonest level.

        `grid("x", "g", z=[0, 1])` crosses `n` values of x, every level of g, and two values of z. The
        group of a random effect is `(population)` unless it is named.
        """
        from jaxgam.inference.typical import grid

        return grid(self._fit, vary, n, values)

    def interval(
        self,
        newdata: Any = None,
        kind: str = "confidence",
        *,
        level: float = 0.95,
        offset: Any = None,
        weights: Any = None,
        unconditional: bool = False,
        terms: Any = None,
        exclude: Any = None,
        varying: str = "include",
        allow_new_levels: bool = False,
        n_draws: int = 4000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """`fit lower upper`, for the expected response (`confidence`) or for a new one (`prediction`).

        It is exact where a formula exists, and otherwise takes `n_draws` draws from the posterior.
        `weights` are those of the new rows, such as binomial trials. A new group brings the variance
        between groups. The other options are those of `predict`.
        """
        from jaxgam.inference.intervals import interval

        scenario = Scenario(
            self._fit, newdata, offset, weights, terms, exclude, varying, allow_new_levels, unconditional
        )
        return interval(scenario, kind, level, n_draws, seed, self._interval_df)

    def _interval_df(self, *rows: Any) -> Any:
        return np.inf

    def sample(
        self,
        newdata: Any = None,
        n: int = 1000,
        pred_type: str = "response",
        *,
        offset: Any = None,
        unconditional: bool = False,
        terms: Any = None,
        exclude: Any = None,
        varying: str = "include",
        allow_new_levels: bool = False,
        seed: int = 0,
    ) -> np.ndarray:
        """Posterior draws of `predict`, or of the `coefficients`. The last axis has the `n` draws."""
        from jaxgam.inference.simulation import sample

        scenario = Scenario(
            self._fit, newdata, offset, None, terms, exclude, varying, allow_new_levels, unconditional
        )
        return sample(scenario, n, pred_type, seed)

    def simulate(
        self,
        newdata: Any = None,
        n: int = 1,
        *,
        offset: Any = None,
        weights: Any = None,
        terms: Any = None,
        exclude: Any = None,
        varying: str = "include",
        allow_new_levels: bool = False,
        seed: int = 0,
    ) -> np.ndarray:
        """New responses at the fitted coefficients. The last axis has the `n` repeats."""
        from jaxgam.inference.simulation import simulate

        scenario = Scenario(self._fit, newdata, offset, weights, terms, exclude, varying, allow_new_levels)
        return simulate(scenario, n, seed)

    def baseline_hazard(self) -> pd.DataFrame:
        """Of a Cox model: the cumulative `hazard` at a linear predictor of zero, by `stratum` and `time`."""
        from jaxgam.inference.survival import baseline_table

        return baseline_table(self._fit)

    def survival(
        self,
        newdata: Any,
        times: Any = None,
        *,
        level: float = 0.95,
        offset: Any = None,
        terms: Any = None,
        exclude: Any = None,
        varying: str = "include",
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Of a Cox model: a curve for each row, as `row time survival std_error lower upper`."""
        from jaxgam.inference.survival import survival_curves

        scenario = Scenario(self._fit, newdata, offset, None, terms, exclude, varying, False, unconditional)
        return survival_curves(scenario, times, level)

    def to_numpyro(self) -> tuple[Any, dict[str, Any]]:
        """`(model, data)` for NumPyro, with the penalties as priors: `mcmc.run(key, **data)`."""
        from jaxgam.bayes.numpyro_model import to_numpyro

        return to_numpyro(self._fit)

    def to_stan(self) -> tuple[str, dict[str, Any]]:
        """`(program, data)` for Stan, with the penalties as priors."""
        from jaxgam.bayes.stan_program import to_stan

        return to_stan(self._fit)
