"""The methods that draw. Each returns `(figure, axes)`, and draws into the user's `axes` if there are any."""

from typing import Unpack

from numpy.typing import ArrayLike

from jaxgam.annotations import At, Data, Drawn, Labels, NewData, Panels
from jaxgam.effects.layout import column_names
from jaxgam.inference.terms import curves
from jaxgam.models.keywords import (
    DerivativeOptions,
    DifferenceOptions,
    LagOptions,
    ProfileOptions,
    SurvivalOptions,
    lists_options,
)
from jaxgam.models.members.diagnostics import Diagnostics
from jaxgam.models.members.predictions import Predictions
from jaxgam.models.members.questions import Questions
from jaxgam.models.members.terms import Terms


class Pictures(Predictions, Diagnostics, Terms, Questions):
    """`plot_NAME` draws the table of the method `NAME`, and passes further options on to it."""

    def plot(
        self,
        terms: Labels = None,
        *,
        parametric: bool = False,
        scale: str = "link",
        residuals: bool = False,
        rug: bool = True,
        level: float = 0.95,
        simultaneous: bool = False,
        unconditional: bool = False,
        with_mean: bool = False,
        n: int = 100,
        too_far: float = 0.1,
        share_y: bool = False,
        ncols: int | None = None,
        axes: Panels = None,
    ) -> Drawn:
        """Draw each smooth in a panel of its own.

        Parameters
        ----------
        terms : str or list of str, optional
            The labels of the only terms to draw.
        parametric : bool, default False
            Whether to draw parametric terms too. A model with no smooth always does.
        scale : str, default "link"
            "link" for the term itself. "response" for the prediction along it, with the other
            covariates' terms at their means and without offsets.
        residuals : bool, default False
            Whether to show partial residuals.
        rug : bool, default True
            Whether to mark where the data are, if the model has them.
        level : float, default 0.95
            The coverage of the intervals.
        simultaneous : bool, default False
            Whether a band covers the whole curve at once, and not each point by itself.
        unconditional : bool, default False
            As in `predict`.
        with_mean : bool, default False
            Whether bands include the uncertainty of the overall mean, as with mgcv's `seWithMean`.
        n : int, default 100
            The number of points along a curve.
        too_far : float, default 0.1
            A surface is blank beyond this share of the plot from any row. 0 shows all of it.
        share_y : bool, default False
            Whether the panels of curves and levels have one y scale.
        ncols : int, optional
            The number of panels in a row.
        axes : matplotlib Axes, or a list of them, optional
            Where to draw, with one for each panel. By default there is a new figure.

        Returns
        -------
        (Figure, array of Axes)
            The matplotlib figure, and its panels in a flat array.

        Raises
        ------
        InputError
            If the model has no such term, or `axes` are too few.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x) + z + site", jaxgam.example_data())
        >>> figure, axes = model.plot(residuals=True, parametric=True)
        >>> figure.savefig("terms.png")
        """
        from jaxgam.plot.terms import Style, plot_terms

        band = curves.Band(level, simultaneous, unconditional, 0)
        return plot_terms(
            self._fit,
            terms,
            parametric,
            Style(scale, residuals, rug, band, with_mean, n, too_far, share_y),
            ncols,
            axes,
        )

    def check(
        self,
        kind: str = "deviance",
        *,
        n_simulations: int = 100,
        seed: int = 0,
        axes: Panels = None,
    ) -> Drawn:
        """Draw four plots of the residuals, as mgcv's `gam.check` does.

        For counts, the first also has the `simulation_tests` of their zeros and their dispersion.

        Parameters
        ----------
        kind : str, default "deviance"
            The kind of `residuals`.
        n_simulations : int, default 100
            How many sets of responses to simulate.
        seed : int, default 0
            The seed of the random draws.
        axes : matplotlib Axes, or a list of them, optional
            As in `plot`.

        Returns
        -------
        (Figure, array of Axes)
            The matplotlib figure, and its panels in a flat array.

        Raises
        ------
        InputError
            If the model fits a quantile, or was saved without its rows.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> figure, axes = model.check()
        """
        from jaxgam.plot.check import plot_check

        return plot_check(self._fit, kind, n_simulations, seed, axes)

    def plot_rootogram(
        self,
        max_count: int | None = None,
        *,
        n_simulations: int = 250,
        level: float = 0.95,
        seed: int = 0,
        axes: Panels = None,
    ) -> Drawn:
        """Draw the table of `rootogram`. A bar that ends below zero is a count that the model expects too
        rarely.

        Parameters
        ----------
        axes : matplotlib Axes, or a list of them, optional
            As in `plot`.
        max_count, n_simulations, level, seed
            As in `rootogram`.

        Returns
        -------
        (Figure, array of Axes)
            The matplotlib figure, and its panels in a flat array.

        Raises
        ------
        InputError
            If `rootogram` does.

        Examples
        --------
        >>> model = jaxgam.gam("count ~ s(x) + z", jaxgam.example_data(), "poisson")
        >>> figure, axes = model.plot_rootogram()
        """
        from jaxgam.plot.check import plot_rootogram

        table = self.rootogram(max_count, n_simulations=n_simulations, level=level, seed=seed)
        name = "Successes" if self._fit.family.has_trials else self._fit.variables.responses[0]
        return plot_rootogram(table, name, axes)

    @lists_options(Questions.predictions)
    def plot_predictions(
        self,
        x: Labels,
        by: Labels = None,
        at: At = None,
        scale: str = "response",
        *,
        points: bool = True,
        too_far: float = 0.1,
        ncols: int | None = None,
        axes: Panels = None,
        **options: Unpack[ProfileOptions],
    ) -> Drawn:
        """Draw the prediction as curves along one column, or as a surface over two, as mgcv's `vis.gam` does.

        Parameters
        ----------
        x : str or list of str
            One column, or two numeric ones.
        points : bool, default True
            Whether to show the data too, if the model has them.
        too_far : float, default 0.1
            A surface is blank beyond this share of the plot from any row. 0 shows all of it.
        ncols, axes
            As in `plot`.
        n : int, default 100
            The number of points along a curve.
        level : float, default 0.95
            The coverage of the intervals.
        by, at, scale, over, weights, exclude, unconditional, varying, part
            As in `predictions`.

        Returns
        -------
        (Figure, array of Axes)
            The matplotlib figure, and its panels in a flat array.

        Raises
        ------
        InputError
            If the model reads no such column.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x) + z + site", jaxgam.example_data())
        >>> figure, axes = model.plot_predictions("x", by="site")
        """
        from jaxgam.plot.predictions import plot_predictions

        table = self.predictions(x, by, at, scale, **options)
        return plot_predictions(
            self._fit, table, column_names(self._fit, x, "x"), scale, points, too_far, ncols, axes
        )

    @lists_options(Terms.differences)
    def plot_differences(
        self,
        term: str | None = None,
        *,
        ncols: int | None = None,
        axes: Panels = None,
        **options: Unpack[DifferenceOptions],
    ) -> Drawn:
        """Draw the table of `differences`, and mark the stretches whose band excludes zero.

        Parameters
        ----------
        ncols, axes
            As in `plot`.
        term, n, level, newdata, seed, group_means
            As in `differences`.
        unconditional, simultaneous
            As in `smooth_estimates`.

        Returns
        -------
        (Figure, array of Axes)
            The matplotlib figure, and its panels in a flat array.

        Raises
        ------
        InputError
            If the model has no smooth with a factor `by`.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ site + s(x, by=site)", jaxgam.example_data())
        >>> figure, axes = model.plot_differences("s(x)", group_means=True)
        """
        from jaxgam.plot.tables import plot_against_zero

        return plot_against_zero(self._fit, self.differences(term, **options), ncols, axes)

    @lists_options(Terms.derivatives)
    def plot_derivatives(
        self,
        terms: Labels = None,
        *,
        ncols: int | None = None,
        axes: Panels = None,
        **options: Unpack[DerivativeOptions],
    ) -> Drawn:
        """Draw the table of `derivatives`, and mark the stretches whose band excludes zero.

        Parameters
        ----------
        ncols, axes
            As in `plot`.
        terms, unconditional, simultaneous
            As in `smooth_estimates`.
        n, level, newdata, seed, order, wrt
            As in `derivatives`.

        Returns
        -------
        (Figure, array of Axes)
            The matplotlib figure, and its panels in a flat array.

        Raises
        ------
        InputError
            If the model has no such smooth.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> figure, axes = model.plot_derivatives()
        """
        from jaxgam.plot.tables import plot_against_zero

        return plot_against_zero(
            self._fit, self.derivatives(terms, **options), ncols, axes, options.get("order", 1)
        )

    @lists_options(Predictions.survival)
    def plot_survival(
        self,
        newdata: Data,
        times: ArrayLike | None = None,
        *,
        axes: Panels = None,
        **options: Unpack[SurvivalOptions],
    ) -> Drawn:
        """Draw the table of `survival`. Each curve is named by the columns in which the rows differ.

        Parameters
        ----------
        axes : matplotlib Axes, or a list of them, optional
            As in `plot`.
        newdata, times, offset, level
            As in `survival`.
        terms, exclude, varying, unconditional
            As in `predict`.

        Returns
        -------
        (Figure, array of Axes)
            The matplotlib figure, and its panels in a flat array.

        Raises
        ------
        InputError
            If the family is not `cox.ph`.

        Examples
        --------
        >>> model = jaxgam.gam("Surv(time, event) ~ s(x)", jaxgam.example_data(), "cox.ph")
        >>> figure, axes = model.plot_survival({"x": [0.25, 0.75]})
        """
        from jaxgam.plot.tables import plot_survival

        table = self.survival(newdata, times, **options)
        return plot_survival(table, self._fit.variables.table(newdata).to_pandas(), times is None, axes)

    def plot_random_effects(
        self, *, level: float = 0.95, ncols: int | None = None, axes: Panels = None
    ) -> Drawn:
        """Draw each group's effect with its interval, in order of size.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.
        ncols, axes
            As in `plot`.

        Returns
        -------
        (Figure, array of Axes)
            The matplotlib figure, and its panels in a flat array.

        Raises
        ------
        InputError
            If the model has no random effect.

        Examples
        --------
        >>> model = jaxgam.lmer("y ~ z + (1 | subject)", jaxgam.example_data())
        >>> figure, axes = model.plot_random_effects()
        """
        from jaxgam.plot.tables import plot_random_effects

        return plot_random_effects(self.random_effects(), level, ncols, axes)

    @lists_options(Diagnostics.autocorrelation)
    def plot_autocorrelation(
        self, kind: str = "normalized", *, axes: Panels = None, **options: Unpack[LagOptions]
    ) -> Drawn:
        """Draw the table of `autocorrelation`, over the range of independent residuals.

        Parameters
        ----------
        axes : matplotlib Axes, or a list of them, optional
            As in `plot`.
        kind, lags, groups, level
            As in `autocorrelation`.

        Returns
        -------
        (Figure, array of Axes)
            The matplotlib figure, and its panels in a flat array.

        Raises
        ------
        InputError
            If the model was saved without its rows.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> figure, axes = model.plot_autocorrelation(lags=10)
        """
        from jaxgam.plot.tables import plot_autocorrelation

        return plot_autocorrelation(self.autocorrelation(kind, **options), kind, axes)

    def plot_shares_below(
        self,
        along: str,
        data: NewData = None,
        *,
        bins: int = 10,
        level: float = 0.95,
        axes: Panels = None,
    ) -> Drawn:
        """Draw the table of `shares_below`. A ring marks a share that is outside its range.

        Parameters
        ----------
        axes : matplotlib Axes, or a list of them, optional
            As in `plot`.
        along, data, bins, level
            As in `shares_below`.

        Returns
        -------
        (Figure, array of Axes)
            The matplotlib figure, and its panels in a flat array.

        Raises
        ------
        InputError
            If the model fits no quantile.

        Examples
        --------
        >>> model = jaxgam.qgam("y ~ s(x)", jaxgam.example_data(), 0.9)
        >>> figure, axes = model.plot_shares_below("x")
        """
        from jaxgam.plot.quantiles import plot_shares

        return plot_shares(self.shares_below(along, data, bins=bins, level=level), axes)
