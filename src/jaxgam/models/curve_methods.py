"""A model's terms as tidy tables, and as pictures drawn from them."""

from typing import Any

import pandas as pd

from jaxgam.fitted.fit import Fit
from jaxgam.inference import curves


class CurveMethods:
    """Part of `Model`. A `simultaneous` band covers the whole curve at once, by seeded simulation."""

    _fit: Fit

    def smooth_estimates(
        self,
        terms: Any = None,
        newdata: Any = None,
        *,
        n: int = 100,
        level: float = 0.95,
        simultaneous: bool = False,
        unconditional: bool = False,
        with_mean: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Each smooth on a grid or at `newdata`: `.smooth`, its covariates, `.estimate .se .lower .upper`.

        `with_mean` adds the uncertainty of the overall mean, as mgcv's `seWithMean` does.
        """
        band = curves.Band(level, simultaneous, unconditional, seed)
        return curves.smooth_estimates(self._fit, terms, newdata, n, band, with_mean)

    def derivatives(
        self,
        terms: Any = None,
        newdata: Any = None,
        *,
        order: int = 1,
        wrt: str | None = None,
        n: int = 100,
        level: float = 0.95,
        simultaneous: bool = False,
        unconditional: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The first or second derivative of smooths, in the form of `smooth_estimates`.

        For a smooth of several covariates, `wrt` names the one to differentiate by.
        """
        band = curves.Band(level, simultaneous, unconditional, seed)
        return curves.derivatives(self._fit, terms, newdata, n, band, order, wrt)

    def differences(
        self,
        term: str | None = None,
        newdata: Any = None,
        *,
        group_means: bool = False,
        n: int = 100,
        level: float = 0.95,
        simultaneous: bool = False,
        unconditional: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """`.level_1` minus `.level_2`, for each pair of levels of a smooth with a factor `by`.

        `term` is the label without the level, such as `s(x)`. `group_means` adds the factor's main effect.
        """
        band = curves.Band(level, simultaneous, unconditional, seed)
        return curves.differences(self._fit, term, newdata, n, band, group_means)

    def plot(
        self,
        terms: Any = None,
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
        ncols: int | None = None,
        axes: Any = None,
    ) -> tuple[Any, Any]:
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
            ncols: The panels in a row.
            axes: Matplotlib axes to draw into, one for each panel.
        """
        from jaxgam.plot.terms import Style, plot_terms

        band = curves.Band(level, simultaneous, unconditional, 0)
        return plot_terms(
            self._fit,
            terms,
            parametric,
            Style(scale, residuals, rug, band, with_mean, n, too_far),
            ncols,
            axes,
        )
