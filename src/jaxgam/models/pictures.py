"""The methods that draw. Each returns `(figure, axes)`, and draws into the user's `axes` if there are any."""

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from jaxgam.annotations import Axes, Data, Drawn, Labels, NewData
from jaxgam.effects.layout import column_names
from jaxgam.inference import curves
from jaxgam.inference.quantiles import shares_below
from jaxgam.models.fitted import Fitted


class Pictures(Fitted):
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
        axes: "Sequence[Axes] | None" = None,
    ) -> Drawn:
        """A panel for each smooth. Returns `(figure, axes)`, with the axes in a flat array.

        Args:
            terms: The labels of the only terms to draw.
            parametric: Whether to draw parametric terms too. A model with no smooth always does.
            scale: `link` for the term itself; `response` for the prediction along it, with other
                covariates' terms at their means and without offsets.
            residuals: Whether to show partial residuals.
            rug: Whether to mark the data, if the model has them.
            level: The coverage of the bands.
            simultaneous: Whether a band covers the whole curve at once.
            unconditional: Whether bands allow for the estimation of smoothing parameters.
            with_mean: Whether bands include the uncertainty of the overall mean.
            n: The points along a curve.
            too_far: Surfaces are blank beyond this share of the plot from any row. 0 shows everything.
            share_y: Whether the panels of curves and levels have one y scale.
            ncols: The panels in a row.
            axes: Matplotlib axes to draw into, one for each panel.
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
        axes: "Sequence[Axes] | None" = None,
    ) -> Drawn:
        """Draw `qq` and three more residual plots. Returns `(figure, axes)`."""
        from jaxgam.plot.check import plot_check

        return plot_check(self._fit, kind, n_simulations, seed, axes)

    def plot_predictions(
        self: Any,
        x: Labels,
        by: Labels = None,
        at: Mapping[str, Any] | None = None,
        scale: str = "response",
        *,
        points: bool = True,
        too_far: float = 0.1,
        ncols: int | None = None,
        axes: "Sequence[Axes] | None" = None,
        **options: Any,
    ) -> Drawn:
        """Curves by group along one column, or a surface over two numbers, as `vis.gam` draws it.

        `points` shows the data, if the model has them. A surface is blank beyond `too_far` from any row.
        """
        from jaxgam.plot.predictions import plot_predictions

        table = self.predictions(x, by, at, scale, **options)
        return plot_predictions(
            self._fit, table, column_names(self._fit, x, "x"), scale, points, too_far, ncols, axes
        )

    def plot_differences(
        self: Any,
        term: str | None = None,
        *,
        ncols: int | None = None,
        axes: "Sequence[Axes] | None" = None,
        **options: Any,
    ) -> Drawn:
        """A panel for each pair of levels, with the stretches whose band excludes zero marked."""
        from jaxgam.plot.tables import plot_against_zero

        return plot_against_zero(self._fit, self.differences(term, **options), ncols, axes)

    def plot_derivatives(
        self: Any,
        terms: Labels = None,
        *,
        ncols: int | None = None,
        axes: "Sequence[Axes] | None" = None,
        **options: Any,
    ) -> Drawn:
        """A panel for each smooth, with the stretches whose band excludes zero marked."""
        from jaxgam.plot.tables import plot_against_zero

        return plot_against_zero(
            self._fit, self.derivatives(terms, **options), ncols, axes, options.get("order", 1)
        )

    def plot_survival(
        self: Any,
        newdata: Data,
        times: ArrayLike | None = None,
        *,
        axes: "Sequence[Axes] | None" = None,
        **options: Any,
    ) -> Drawn:
        """Of a Cox model: a curve for each row of `newdata`, named by the columns in which the rows
        differ."""
        from jaxgam.plot.tables import plot_survival

        table = self.survival(newdata, times, **options)
        return plot_survival(table, self._fit.variables.table(newdata).to_pandas(), times is None, axes)

    def plot_random_effects(
        self: Any, *, level: float = 0.95, ncols: int | None = None, axes: "Sequence[Axes] | None" = None
    ) -> Drawn:
        """A caterpillar plot: each group's effect with its interval, in order of size."""
        from jaxgam.plot.tables import plot_random_effects

        return plot_random_effects(self.random_effects(), level, ncols, axes)

    def plot_autocorrelation(
        self: Any, kind: str = "normalized", *, axes: "Sequence[Axes] | None" = None, **options: Any
    ) -> Drawn:
        """The residuals' autocorrelation at each lag, over the band of independent ones."""
        from jaxgam.plot.tables import plot_autocorrelation

        return plot_autocorrelation(self.autocorrelation(kind, **options), kind, axes)

    def plot_shares_below(
        self,
        along: str,
        data: NewData = None,
        *,
        bins: int = 10,
        level: float = 0.95,
        axes: "Sequence[Axes] | None" = None,
    ) -> Drawn:
        """The shares of rows below a fitted quantile. A ring marks one that is outside its bar."""
        from jaxgam.plot.quantiles import plot_shares

        return plot_shares(shares_below(self._fit, along, data, bins, level), axes)
