"""The methods that say how well the model fits."""

import numpy as np
import pandas as pd

from gam_core import InputError
from jaxgam.annotations import NewData
from jaxgam.inference.diagnostics import count_checks
from jaxgam.inference.diagnostics.autocorrelation import autocorrelation
from jaxgam.inference.diagnostics.basis_check import k_check
from jaxgam.inference.diagnostics.concurvity import concurvity
from jaxgam.inference.diagnostics.quantile_checks import shares_below
from jaxgam.inference.diagnostics.residuals import augment, envelope, residuals
from jaxgam.inference.summaries.model_summaries import summarize, summarize_frequentist
from jaxgam.inference.summaries.report import Summary
from jaxgam.inference.summaries.summary import criteria, statistics
from jaxgam.models.members.fitted import Fitted


class Diagnostics(Fitted):
    def summary(self, *, df: str | None = None, freq: bool = False) -> Summary:
        """Summarize the fit, with a test of each coefficient and each smooth.

        Parameters
        ----------
        df : str, optional
            "satterthwaite" for t tests that allow for the estimation of the variances between groups, or
            "normal" for z tests. The first is the default for a Gaussian `gamm`, and for any Gaussian model
            with a term such as `(1 | g)`.
        freq : bool, default False
            Whether the tests of coefficients use the frequentist covariance, `Ve_`.

        Returns
        -------
        Summary
            It prints as R's does. Its `parametric` and `smooth` are the tables.

        Raises
        ------
        InputError
            If the model has not been fitted.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> model.summary().smooth[["edf", "statistic"]].round(1)
              edf  statistic
        s(x)  5.6       29.0
        """
        if freq and df is not None:
            raise InputError(
                "df= does not go with freq=True, whose tests hold the smoothing parameters fixed."
            )
        return summarize_frequentist(self._fit) if freq else summarize(self._fit, df)

    def glance(self) -> pd.DataFrame:
        """Give the statistics of the fit, in a form that stacks with those of other models.

        Returns
        -------
        DataFrame
            One row, with the deviance, the AIC and the details of convergence.

        Raises
        ------
        InputError
            If the model has not been fitted.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> round(model.glance()["aic"].item())
        707
        """
        return pd.DataFrame([statistics(self._fit) | criteria(self._fit)])

    def residuals(self, kind: str = "deviance", *, seed: int = 0) -> np.ndarray:
        """Give the residuals of the rows of the fit.

        Parameters
        ----------
        kind : str, default "deviance"
            "deviance", "pearson", "working" or "response"; "quantile", which are standard normal if the
            model is right; or "normalized", which have any modelled correlation removed. A Cox model
            has "martingale", "score" and "schoenfeld".
        seed : int, default 0
            The seed that spreads the quantile residuals of a discrete response.

        Returns
        -------
        array
            One for each row. Score and Schoenfeld residuals have a column for each coefficient, and the
            latter a row for each event, by stratum and time.

        Raises
        ------
        InputError
            If the family has no such residuals, or the model was saved without its rows.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> model.residuals("response")[:3].round(2)
        array([-1.02,  0.86,  0.11])
        """
        return residuals(self._fit, kind, seed)

    def simulation_tests(self, *, n_simulations: int = 250, seed: int = 0) -> pd.DataFrame:
        """Test a model of counts for too many or too few zeros, and for over- or underdispersion.

        As in DHARMa, the responses are compared with others that are drawn from the model, with new groups.

        Parameters
        ----------
        n_simulations : int, default 250
            How many sets of responses to simulate. No p-value is below `2 / (n_simulations + 1)`.
        seed : int, default 0
            The seed of the random draws.

        Returns
        -------
        DataFrame
            `observed expected ratio p_value`, for the number of `zeros` and for the `dispersion`, which is
            the mean squared Pearson residual. It uses up to 20,000 rows, chosen at random.

        Raises
        ------
        InputError
            If the responses are not counts or have weights, or the model was saved without its rows.

        Examples
        --------
        >>> model = jaxgam.gam("count ~ z", jaxgam.example_data(), "poisson")
        >>> (model.simulation_tests()["ratio"] > 1).tolist()
        [True, True]
        """
        return count_checks.simulation_tests(self._fit, n_simulations, seed)

    def rootogram(
        self, max_count: int | None = None, *, n_simulations: int = 250, level: float = 0.95, seed: int = 0
    ) -> pd.DataFrame:
        """Give how often each count occurs in the data, and how often in simulations from the model.

        Parameters
        ----------
        max_count : int, optional
            The largest count to show. By default it covers nearly all rows, but is at most 60.
        level : float, default 0.95
            The share of the simulations that lie between `lower` and `upper`.
        n_simulations, seed
            As in `simulation_tests`.

        Returns
        -------
        DataFrame
            `count observed expected lower upper`.

        Raises
        ------
        InputError
            If `simulation_tests` does.

        Examples
        --------
        >>> model = jaxgam.gam("count ~ s(x) + z", jaxgam.example_data(), "poisson")
        >>> model.rootogram(3)["count"].tolist()
        [0, 1, 2, 3]
        """
        return count_checks.rootogram(self._fit, max_count, n_simulations, level, seed)

    def augment(self) -> pd.DataFrame:
        """Give the input rows with their fitted values, residuals and influence.

        Returns
        -------
        DataFrame
            The data, and `.fitted .resid .hat .std_resid .cooksd`. Those are NaN where a row was
            dropped.

        Raises
        ------
        InputError
            If the model does not hold its rows in memory.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> model.augment().nlargest(2, ".cooksd").index.tolist()
        [91, 249]
        """
        return augment(self._fit)

    def autocorrelation(
        self, kind: str = "normalized", *, lags: int = 20, groups: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Measure the correlation between residuals that are some rows apart.

        Parameters
        ----------
        kind : str, default "normalized"
            The kind of `residuals`.
        lags : int, default 20
            The largest distance, in rows.
        groups : str, optional
            A column whose level two rows must share to be paired. Series of `ar_start` are kept apart
            too.
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            `lag estimate n_pairs lower upper`. Independent residuals lie from `lower` to `upper`.

        Raises
        ------
        InputError
            If the model was saved without its rows.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> model.autocorrelation(lags=2)["estimate"].round(2).tolist()
        [0.0, -0.06]
        """
        return autocorrelation(self._fit, kind, lags, groups, level)

    def shares_below(
        self, along: str | None = None, data: NewData = None, *, bins: int = 10, level: float = 0.95
    ) -> pd.DataFrame:
        """Check a fitted quantile by the share of rows that lie below it.

        Parameters
        ----------
        along : str, optional
            The column to check along. A number is divided into bins, and a factor into its levels.
        data : table or path, optional
            Other rows than those of the fit, which make a stricter test.
        bins : int, default 10
            The number of bins, which hold about the same number of rows.
        level : float, default 0.95
            The probability with which a share lies in its range, if the quantile is right.

        Returns
        -------
        DataFrame
            For each bin: `.quantile`, its place, `.n`, `.share`, and from `.lower` to `.upper` the range in
            which the share should lie if the quantile is right.

        Raises
        ------
        InputError
            If the model fits no quantile, or `along` is not a column.

        Examples
        --------
        >>> model = jaxgam.qgam("y ~ s(x)", jaxgam.example_data(), 0.9)
        >>> model.shares_below("site")[".share"].round(2).tolist()
        [1.0, 0.95, 0.82]
        """
        return shares_below(self._fit, along, data, bins, level)

    def concurvity(self, full: bool = True) -> pd.DataFrame:
        """Measure how far other terms could stand in for each term, from 0 to 1.

        Near 1, its estimate is unstable.

        Parameters
        ----------
        full : bool, default True
            Whether to set each term against the whole rest of the model, or against each other term.

        Returns
        -------
        DataFrame
            mgcv's three measures: `worst`, `observed` and `estimate`. The row `para` is all the
            parametric terms together.

        Raises
        ------
        InputError
            If the model was saved without its rows.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x) + s(z)", jaxgam.example_data())
        >>> model.concurvity().round(2)
              worst  observed  estimate
        para   0.00      0.00      0.00
        s(x)   0.09      0.05      0.03
        s(z)   0.09      0.02      0.03
        """
        return concurvity(self._fit, full)

    def k_check(self, *, subsample: int = 20_000, n_permutations: int = 400, seed: int = 0) -> pd.DataFrame:
        """Check that each smooth's basis is large enough.

        A low p-value, with `edf` near `k`, says to raise `k`.

        Parameters
        ----------
        subsample : int, default 20000
            The most rows to use.
        n_permutations : int, default 400
            How often the residuals are shuffled for the p-value.
        seed : int, default 0
            The seed of the random draws.

        Returns
        -------
        DataFrame
            For each smooth: `k edf k_index p_value`. An index below 1 means that a pattern is left.

        Raises
        ------
        InputError
            If the model was saved without its rows.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> model.k_check()[["k", "edf", "k_index"]].round(1)
              k  edf  k_index
        s(x)  9  5.6      1.0
        """
        return k_check(self._fit, subsample, n_permutations, seed)

    def qq(
        self, kind: str = "deviance", *, n_simulations: int = 100, level: float = 0.95, seed: int = 0
    ) -> pd.DataFrame:
        """Set the sorted residuals beside those of responses simulated from the model.

        Parameters
        ----------
        kind : str, default "deviance"
            The kind of `residuals`.
        n_simulations : int, default 100
            How many sets of responses to simulate.
        level : float, default 0.95
            The coverage of the intervals.
        seed : int, default 0
            The seed of the random draws.

        Returns
        -------
        DataFrame
            `.theoretical .observed .lower .upper`, and the `.reference` that they were set against.
            `check` draws it.

        Raises
        ------
        InputError
            If the model was saved without its rows.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> model.qq().shape
        (300, 5)
        """
        return envelope(self._fit, kind, n_simulations, level, seed)
