"""The methods that give means, differences, slopes and coefficients, with their intervals."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from gam_core import InputError
from jaxgam.annotations import Data, Labels, PerRow
from jaxgam.checks import choose
from jaxgam.effects import bootstrap, comparisons, mixed_profiles
from jaxgam.effects.autocorrelation import autocorrelation
from jaxgam.effects.coefficients import INTERVALS, coefficient_table
from jaxgam.effects.layout import column_names
from jaxgam.effects.means import Means
from jaxgam.effects.predictions import predictions
from jaxgam.effects.quantities import tabulate
from jaxgam.effects.slopes import slopes
from jaxgam.effects.uncertainty import Uncertainty
from jaxgam.inference.conventions import conventions_of
from jaxgam.models.fitted import Fitted

At = Mapping[str, Any] | None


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
        varying: str = "exclude",
        level: float = 0.95,
        vcov: str | None = None,
        cluster: PerRow = None,
        df: str | None = None,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """The mean prediction at each level of some columns, averaged over the others.

        A row that the data cannot determine is NaN, with a warning.

        Args:
            of: The columns whose levels are wanted. With none, there is one overall mean.
            by: Columns that split the table into groups.
            at: `{column: values}`, in place of every level of a factor, or the mean of a number.
            scale: `link` or `response`.
            over: `grid` gives each level of another factor equal weight, with numbers at their means, as
                emmeans does. `data` averages over the rows used, as marginaleffects does; so does a table.
            varying: Random effects are zero under `exclude`, unless their group is named. `include` counts
                them all, and `integrate` averages the response over their distribution.
            level: The coverage of the intervals.
            vcov: As for `coefficient_table`, like `cluster`, `df` and `unconditional`.
        """
        found = self._means(of, by, at, scale, over, varying).quantities(link_first=True)
        return tabulate(found, Uncertainty(self._fit, vcov, cluster, df, unconditional), level)

    def contrasts(
        self,
        of: Labels,
        by: Labels = None,
        at: At = None,
        method: str = "pairwise",
        adjust: str | None = None,
        exponentiate: bool = False,
        *,
        scale: str = "link",
        over: "str | Data" = "grid",
        varying: str = "exclude",
        level: float = 0.95,
        vcov: str | None = None,
        cluster: PerRow = None,
        df: str | None = None,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Differences between the `marginal_means` of `of`, within each group of `by`.

        Args:
            method: `pairwise`; `reference`, for each level less the first; or `consecutive`.
            adjust: For the p-values and intervals of each group: `tukey`, `dunnett` or `mvt`, `holm`,
                `bonferroni`, `sidak`, `scheffe`, `fdr` or `none`. The default is `tukey` for pairs, else
                `mvt`.
            exponentiate: Whether to report ratios, such as those of odds or rates.
        """
        adjust = comparisons.adjustment(method, adjust)
        found, size = comparisons.contrasts(
            self._means(of, by, at, scale, over, varying), method, exponentiate
        )
        return tabulate(found, Uncertainty(self._fit, vcov, cluster, df, unconditional), level, adjust, size)

    def slopes(
        self,
        of: str,
        by: Labels = None,
        at: At = None,
        scale: str = "link",
        over: "str | Data" = "grid",
        *,
        varying: str = "exclude",
        level: float = 0.95,
        vcov: str | None = None,
        cluster: PerRow = None,
        df: str | None = None,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """How fast the marginal mean changes with the numeric column `of`, through every term that reads it.

        There is a row for each of its values in `at`. The other arguments are those of `marginal_means`.
        """
        names, groups = column_names(self._fit, of, "of"), column_names(self._fit, by, "by")
        if len(names) != 1:
            raise InputError("slopes takes one column at a time.")
        shown = [name for name in names if name in (at or ()) and name not in groups]
        found = slopes(self._means(shown, groups, at, scale, over, varying), names[0])
        return tabulate(found, Uncertainty(self._fit, vcov, cluster, df, unconditional), level)

    def predictions(
        self,
        x: Labels,
        by: Labels = None,
        at: At = None,
        scale: str = "response",
        *,
        n: int = 100,
        varying: str = "exclude",
        level: float = 0.95,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """The prediction at `n` points along each column in `x`, for each group of `by`.

        Other columns are at their median or commonest level, unless `at` gives them. A number in `by` is at
        three values across its range. This is the table that `plot_predictions` draws.
        """
        means = self._means(x, by, at, scale, "grid", varying)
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
        """The parametric coefficients by name, with Wald tests and an interval.

        Args:
            interval: `wald`, `profile` or `bootstrap`.
            exponentiate: Whether to report ratios, such as those of odds, rates or hazards.
            vcov: `HC0`, `HC1`, `HC2` or `HC3`, for errors that hold if the model's variance is wrong.
            cluster: A column or an array of labels, for errors that allow any correlation within them.
            df: `normal` for z tests. For `lmer`: `satterthwaite`, the default, or `kenward-roger`.
            level: The coverage of the intervals.
            unconditional: Whether errors allow for the estimation of smoothing parameters.
            n_boot: The refits of the bootstrap.
            seed: That of the bootstrap.
            progress: True, False, or `auto` for a bar on a long bootstrap.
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
        """The standard deviations of smooths, random effects and errors, with an interval for each.

        That is by `wald` on the log scale, by `profile` for `lmer` and `glmer`, or by `bootstrap`.
        """
        fit, interval = self._fit, choose("interval", interval, INTERVALS)
        if interval == "profile" and fit.conditional is None:
            raise InputError("Profiles of variances are for a mixed model from lmer or glmer.")
        table = conventions_of(fit).variance_components(level)
        if interval == "profile":
            table[["lower", "upper"]] = mixed_profiles.standard_deviations(fit, level)
        elif interval == "bootstrap" and len(table):
            table[["lower", "upper"]] = bootstrap.standard_deviations(
                fit, level, bootstrap.Repeats(n_boot, seed, progress)
            )
        return table

    def autocorrelation(
        self, kind: str = "normalized", *, lags: int = 20, groups: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Of residuals, in the order of the rows: `lag estimate n_pairs lower upper`.

        Independent ones lie between `lower` and `upper`. Only rows of one series of `ar_start`, or of one
        level of the column `groups`, are paired.
        """
        return autocorrelation(self._fit, kind, lags, groups, level)

    def _means(self, of: Labels, by: Labels, at: At, scale: str, over: "str | Data", varying: str) -> Means:
        fit = self._fit
        if not isinstance(at, Mapping | None):
            raise InputError(f"at must be a dict such as {{'age': [8, 14]}}, not {at!r}.")
        column_names(fit, at, "at")
        return Means(
            fit, column_names(fit, of, "of"), column_names(fit, by, "by"), at or {}, scale, over, varying
        )
