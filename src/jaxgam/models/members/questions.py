"""The methods that give means, differences, slopes and coefficients, with their intervals."""

from collections.abc import Mapping, Sequence

import pandas as pd

from gam_core import InputError
from jaxgam.annotations import At, Data, Labels, PerRow
from jaxgam.checks import choose
from jaxgam.effects import comparisons
from jaxgam.effects.layout import column_names
from jaxgam.effects.means import Means
from jaxgam.effects.predictions import predictions
from jaxgam.effects.slopes import slopes
from jaxgam.inference.intervals import bootstrap, mixed_profiles
from jaxgam.inference.intervals.coefficients import INTERVALS, coefficient_table
from jaxgam.inference.intervals.quantities import tabulate
from jaxgam.inference.intervals.standard_errors import Uncertainty
from jaxgam.inference.terms.variance_components import variance_components
from jaxgam.models.members.fitted import Fitted


class Questions(Fitted):
    """Each table says where, and then has `estimate std_error df statistic p_value lower upper`."""

    def marginal_means(
        self,
        of: Labels = None,
        by: Labels = None,
        at: At = None,
        scale: str = "link",
        over: "str | Data" = "grid",
        *,
        weights: PerRow = None,
        exclude: Labels = None,
        varying: str = "exclude",
        part: str | None = None,
        level: float = 0.95,
        vcov: str | None = None,
        cluster: PerRow = None,
        df: str | None = None,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Give the mean prediction at each level of some columns, averaged over the others, as emmeans does.

        Parameters
        ----------
        of : str or list of str, optional
            The columns whose levels are wanted. With none, there is one overall mean.
        by : str or list of str, optional
            Columns that split the table into groups.
        at : dict, optional
            `{column: values}`, in place of every level of a factor or the typical value of a number.
            Several values are averaged over, unless their column is also in `of` or `by`.
        scale : str, default "link"
            "link" for the scale of the linear predictor, such as the log; "response" for that of the
            formula's left side; or "original", which also undoes a left side such as `log(y + 1)`.
        over : str or table, default "grid"
            "grid" gives each level of another factor equal weight, with numbers at their means. "data"
            averages over the rows of the fit, and a table over its own rows.
        weights : str or array, optional
            The weight of each of those rows in the average, as a column's name or a value for each.
        exclude : str or list of str, optional
            Terms to set to zero, such as "s(site)".
        varying : str, default "exclude"
            Under "exclude", random effects are zero unless their group is named. "include" counts them
            all, and "integrate" averages the response over them.
        part : str, optional
            "conditional", "zprob" or "disp", as in `predict`. In a model with a `ziformula`, the default is
            the whole mean on the scale of the response, and the conditional one on that of the link. A
            column `part` then says so.
        level : float, default 0.95
            The coverage of the intervals.
        vcov, cluster, df, unconditional
            As in `coefficient_table`.

        Returns
        -------
        DataFrame
            The columns that say where, and then `estimate std_error df statistic p_value lower upper`.
            A mean that the data cannot determine is NaN, with a warning.

        Raises
        ------
        InputError
            If the model reads no such column, or has no such level.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x) + z + site", jaxgam.example_data())
        >>> model.marginal_means("site")[["site", "estimate", "std_error"]].round(2)
          site  estimate  std_error
        0    a      0.22        0.1
        1    b      0.73        0.1
        2    c      1.23        0.1
        """
        found = self._means(of, by, at, scale, over, varying, weights, exclude, part).quantities(
            link_first=True
        )
        return tabulate(found, Uncertainty(self._fit, vcov, cluster, df, unconditional), level)

    def contrasts(
        self,
        of: Labels,
        by: Labels = None,
        at: At = None,
        method: "comparisons.Method | Sequence[comparisons.Method]" = "pairwise",
        adjust: str | None = None,
        exponentiate: bool = False,
        *,
        interaction: bool = False,
        slope: str | None = None,
        scale: str = "link",
        over: "str | Data" = "grid",
        weights: PerRow = None,
        exclude: Labels = None,
        varying: str = "exclude",
        part: str | None = None,
        level: float = 0.95,
        vcov: str | None = None,
        cluster: PerRow = None,
        df: str | None = None,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Give the differences between marginal means, within each group of `by`.

        Parameters
        ----------
        of : str or list of str
            The columns whose levels are compared.
        method : str or dict, default "pairwise"
            "pairwise"; "reference", for each level less the first; "consecutive"; "poly", for trends over
            evenly spaced levels; or "effect", for each level less the mean of all. A dict has your own:
            `{name: weights}`, with a weight for each level in order, or `{level: weight}`.
        adjust : str, optional
            How p-values and intervals allow for several comparisons: "tukey", "dunnett" or "mvt",
            "holm", "bonferroni", "sidak", "scheffe", "fdr" or "none". It is "tukey" for pairs, "mvt" for
            "reference" and "consecutive", "fdr" for "effect", and otherwise "none".
        exponentiate : bool, default False
            Whether to report ratios, such as those of odds, rates or hazards. With a `ziformula`,
            `scale="response"` gives those of the whole means.
        interaction : bool, default False
            Whether to give differences of differences: each contrast of the first column in `of`,
            contrasted in the next. `method` may then be a list, with one for each column.
        slope : str, optional
            A numeric column, whose slopes are compared in place of the means.
        level : float, default 0.95
            The coverage of the intervals.
        by, at, scale, over, weights, exclude, varying, part
            As in `marginal_means`.
        vcov, cluster, df, unconditional
            As in `coefficient_table`.

        Returns
        -------
        DataFrame
            The columns that say where, and then `estimate std_error df statistic p_value lower upper`.

        Raises
        ------
        InputError
            If the model reads no such column, or there is nothing to compare.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x) + z + site", jaxgam.example_data())
        >>> model.contrasts("site")[["contrast", "estimate", "lower", "upper"]].round(2)
          contrast  estimate  lower  upper
        0    a - b     -0.51  -0.72  -0.29
        1    a - c     -1.01  -1.21  -0.80
        2    b - c     -0.50  -0.71  -0.30
        """
        adjust = comparisons.adjustment(method, adjust, interaction)
        if len(column_names(self._fit, slope, "slope")) > 1:
            raise InputError("slope takes one column.")
        means = self._means(of, by, at, scale, over, varying, weights, exclude, part)
        found, size = comparisons.contrasts(means, method, exponentiate, interaction, slope)
        return tabulate(found, Uncertainty(self._fit, vcov, cluster, df, unconditional), level, adjust, size)

    def slopes(
        self,
        of: str,
        by: Labels = None,
        at: At = None,
        scale: str = "link",
        over: "str | Data" = "grid",
        *,
        weights: PerRow = None,
        exclude: Labels = None,
        varying: str = "exclude",
        part: str | None = None,
        level: float = 0.95,
        vcov: str | None = None,
        cluster: PerRow = None,
        df: str | None = None,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Give the rate at which the marginal mean changes with a numeric column, through every term that
        reads it.

        Parameters
        ----------
        of : str
            The column. There is a row for each of its values in `at`.
        level : float, default 0.95
            The coverage of the intervals.
        by, at, scale, over, weights, exclude, varying, part
            As in `marginal_means`.
        vcov, cluster, df, unconditional
            As in `coefficient_table`.

        Returns
        -------
        DataFrame
            The columns that say where, and then `estimate std_error df statistic p_value lower upper`.

        Raises
        ------
        InputError
            If `of` is not one numeric column of the model.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x) + z + site", jaxgam.example_data())
        >>> model.slopes("x", at={"x": [0.1, 0.5]})[["x", "estimate"]].round(1)
             x  estimate
        0  0.1       2.9
        1  0.5      -5.3
        """
        names, groups = column_names(self._fit, of, "of"), column_names(self._fit, by, "by")
        if len(names) != 1:
            raise InputError("slopes takes one column at a time.")
        shown = [name for name in names if name in (at or ()) and name not in groups]
        found = slopes(self._means(shown, groups, at, scale, over, varying, weights, exclude, part), names[0])
        return tabulate(found, Uncertainty(self._fit, vcov, cluster, df, unconditional), level)

    def predictions(
        self,
        x: Labels,
        by: Labels = None,
        at: At = None,
        scale: str = "response",
        *,
        n: int = 100,
        over: "str | Data" = "grid",
        weights: PerRow = None,
        exclude: Labels = None,
        varying: str = "exclude",
        part: str | None = None,
        level: float = 0.95,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Give the prediction along some columns, with the others at their median or commonest level.

        Parameters
        ----------
        x : str or list of str
            The columns that vary.
        by : str or list of str, optional
            Columns with a curve for each level. A number is at three values across its range.
        at : dict, optional
            `{column: values}`, in place of the usual values.
        scale : str, default "response"
            "response", "link" or "original", as in `marginal_means`.
        n : int, default 100
            The number of points along a curve.
        over : str or table, default "grid"
            "data", or a table, averages the prediction over those rows, in place of typical values.
        weights, exclude, part
            As in `marginal_means`.
        varying : str, default "exclude"
            "include" counts the random effects, "exclude" sets them to zero, and "integrate" averages
            the response over them.
        level : float, default 0.95
            The coverage of the intervals.
        unconditional : bool, default False
            As in `predict`.

        Returns
        -------
        DataFrame
            The columns that say where, and each `estimate` with its `std_error`, `lower` and `upper`.

        Raises
        ------
        InputError
            If the model reads no such column.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x) + z + site", jaxgam.example_data())
        >>> model.predictions("x", n=3)["estimate"].round(2).tolist()
        [1.67, 1.47, 1.01]
        """
        means = self._means(x, by, at, scale, over, varying, weights, exclude, part)
        return predictions(means, n, Uncertainty(self._fit, unconditional=unconditional), level)

    def coefficient_table(
        self,
        interval: str = "wald",
        exponentiate: bool = False,
        vcov: str | None = None,
        cluster: PerRow = None,
        df: str | None = None,
        *,
        level: float = 0.95,
        unconditional: bool = False,
        n_boot: int = 1000,
        seed: int = 0,
        progress: bool | str = "auto",
    ) -> pd.DataFrame:
        """Give the parametric coefficients, with their tests and intervals.

        Parameters
        ----------
        interval : str, default "wald"
            "wald", "profile" or "bootstrap".
        exponentiate : bool, default False
            Whether to report ratios, such as those of odds, rates or hazards.
        vcov : str, optional
            "HC0", "HC1", "HC2" or "HC3", for errors that hold if the model's variance is wrong.
        cluster : str or array, optional
            A column or labels, for errors that allow any correlation within them.
        df : str, optional
            "normal" for z tests. With random effects: "satterthwaite", which is the default as in `summary`,
            or "kenward-roger".
        level : float, default 0.95
            The coverage of the intervals.
        unconditional : bool, default False
            As in `predict`.
        n_boot : int, default 1000
            The number of refits in a bootstrap.
        seed : int, default 0
            The seed of the random draws.
        progress : bool or str, default "auto"
            As in `gam`.

        Returns
        -------
        DataFrame
            `estimate std_error df statistic p_value lower upper` for each coefficient.

        Raises
        ------
        InputError
            If this kind of model has no such interval or covariance, or it needs rows that were not
            saved.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x) + z + site", jaxgam.example_data())
        >>> model.coefficient_table()[["estimate", "lower", "upper"]].round(2)
                     estimate  lower  upper
        term
        (Intercept)     -0.13  -0.31   0.06
        z                0.87   0.61   1.13
        siteb            0.51   0.33   0.69
        sitec            1.01   0.84   1.18
        """
        uncertainty = Uncertainty(self._fit, vcov, cluster, df, unconditional)
        return coefficient_table(
            uncertainty, interval, exponentiate, level, bootstrap.Repeats(n_boot, seed, progress)
        )

    def variance_components(
        self,
        level: float = 0.95,
        *,
        interval: str = "wald",
        n_boot: int = 1000,
        seed: int = 0,
        progress: bool | str = "auto",
    ) -> pd.DataFrame:
        """Give the standard deviations of the random effects, the smooths and the errors, with intervals.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.
        interval : str, default "wald"
            "wald", on the log scale; "profile", for a model with a term such as `(1 | g)`; or "bootstrap".
        n_boot : int, default 1000
            The number of refits in a bootstrap.
        seed : int, default 0
            The seed of the random draws.
        progress : bool or str, default "auto"
            As in `gam`.

        Returns
        -------
        DataFrame
            A row for each, with its `std_dev`, `lower` and `upper`.

        Raises
        ------
        InputError
            If this kind of model has no such interval.

        Examples
        --------
        >>> model = jaxgam.lmer("y ~ z + (1 | subject)", jaxgam.example_data())
        >>> model.variance_components()["std_dev"].round(2).tolist()
        [0.3, 0.93]
        """
        fit, interval = self._fit, choose("interval", interval, INTERVALS)
        if interval == "profile" and not fit.design.random:
            raise InputError(
                "Profiles of variances are for a mixed model with a term such as (1 | g), not from gamm."
            )
        table = variance_components(fit, level)
        if interval == "profile":
            table[["lower", "upper"]] = mixed_profiles.standard_deviations(fit, level)
        elif interval == "bootstrap" and len(table):
            table[["lower", "upper"]] = bootstrap.standard_deviations(
                fit, level, bootstrap.Repeats(n_boot, seed, progress)
            )
        return table

    def _means(
        self,
        of: Labels,
        by: Labels,
        at: At,
        scale: str,
        over: "str | Data",
        varying: str,
        weights: PerRow,
        exclude: Labels,
        part: str | None,
    ) -> Means:
        fit = self._fit
        if not isinstance(at, Mapping | None):
            raise InputError(f"at must be a dict such as {{'age': [8, 14]}}, not {at!r}.")
        column_names(fit, at, "at")
        return Means(
            fit,
            column_names(fit, of, "of"),
            column_names(fit, by, "by"),
            at or {},
            scale,
            over,
            varying,
            weights,
            exclude,
            part,
        )
