"""The methods that describe single terms."""

import pandas as pd

from jaxgam.annotations import Labels, NewData
from jaxgam.column_names import with_plain_names
from jaxgam.inference.terms import curves
from jaxgam.models.members.fitted import Fitted


class Terms(Fitted):
    def smooth_estimates(
        self,
        terms: Labels = None,
        newdata: NewData = None,
        *,
        n: int = 100,
        level: float = 0.95,
        simultaneous: bool = False,
        unconditional: bool = False,
        with_mean: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Give each smooth along its covariates, with a band. This is the table that `plot` draws.

        Parameters
        ----------
        terms : str or list of str, optional
            The labels of the smooths, such as "s(x)". By default they are all given.
        newdata : table or path, optional
            The points to use, in place of an even grid.
        n : int, default 100
            The number of points along a curve.
        level : float, default 0.95
            The coverage of the intervals.
        simultaneous : bool, default False
            Whether a band covers the whole curve at once, and not each point by itself.
        unconditional : bool, default False
            As in `predict`.
        with_mean : bool, default False
            Whether bands include the uncertainty of the overall mean, as with mgcv's `seWithMean`.
        seed : int, default 0
            The seed of the random draws.

        Returns
        -------
        DataFrame
            `.smooth`, its covariates, and `estimate std_error lower upper`, on the scale of the link.
            Those four also stand under their earlier names, `.estimate .se .lower .upper`.

        Raises
        ------
        InputError
            If the model has no such smooth.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> model.smooth_estimates("s(x)", n=3)["estimate"].round(2).tolist()
        [0.37, 0.13, -0.51]
        """
        band = curves.Band(level, simultaneous, unconditional, seed)
        return with_plain_names(curves.smooth_estimates(self._fit, terms, newdata, n, band, with_mean))

    def derivatives(
        self,
        terms: Labels = None,
        newdata: NewData = None,
        *,
        order: int = 1,
        wrt: str | None = None,
        n: int = 100,
        level: float = 0.95,
        simultaneous: bool = False,
        unconditional: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Give the slope or the curvature of each smooth, with a band.

        Parameters
        ----------
        newdata : table or path, optional
            As in `smooth_estimates`.
        order : int, default 1
            1 or 2.
        wrt : str, optional
            For a smooth of several covariates, the one to differentiate by.
        n : int, default 100
            The number of points along a curve.
        level : float, default 0.95
            The coverage of the intervals.
        seed : int, default 0
            The seed of the random draws.
        terms, simultaneous, unconditional
            As in `smooth_estimates`.

        Returns
        -------
        DataFrame
            In the form of `smooth_estimates`, with the covariate in `.wrt`.

        Raises
        ------
        InputError
            If the model has no such smooth, or `wrt` is needed.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> model.derivatives("s(x)", {"x": [0.5]})["estimate"].round(1).item()
        -6.0
        """
        band = curves.Band(level, simultaneous, unconditional, seed)
        return with_plain_names(curves.derivatives(self._fit, terms, newdata, n, band, order, wrt))

    def differences(
        self,
        term: str | None = None,
        newdata: NewData = None,
        *,
        group_means: bool = False,
        n: int = 100,
        level: float = 0.95,
        simultaneous: bool = False,
        unconditional: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Give the gap between the curves of each pair of levels, for a smooth with a factor `by`.

        Parameters
        ----------
        term : str, optional
            The smooth's label without a level, such as "s(x)". It may be left out if there is only one.
        newdata : table or path, optional
            As in `smooth_estimates`.
        group_means : bool, default False
            Whether to add the gap in the factor's own effect.
        n : int, default 100
            The number of points along a curve.
        level : float, default 0.95
            The coverage of the intervals.
        seed : int, default 0
            The seed of the random draws.
        simultaneous, unconditional
            As in `smooth_estimates`.

        Returns
        -------
        DataFrame
            `.level_1` less `.level_2`, in the form of `smooth_estimates`.

        Raises
        ------
        InputError
            If the model has no such smooth.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ site + s(x, by=site)", jaxgam.example_data())
        >>> model.differences("s(x)", {"x": [0.5]}, group_means=True)["estimate"].round(1).tolist()
        [-0.7, -0.9, -0.2]
        """
        band = curves.Band(level, simultaneous, unconditional, seed)
        return with_plain_names(curves.differences(self._fit, term, newdata, n, band, group_means))

    def random_effects(self) -> pd.DataFrame:
        """Give each group's estimated effect, as lme4's `ranef` does.

        Returns
        -------
        DataFrame
            `group term level estimate std_error`.

        Raises
        ------
        InputError
            If the model has not been fitted.

        Examples
        --------
        >>> model = jaxgam.lmer("y ~ z + (1 | subject)", jaxgam.example_data())
        >>> model.random_effects().head(2).round(2)
             group         term level  estimate  std_error
        0  subject  (Intercept)   s01      0.07       0.17
        1  subject  (Intercept)   s02      0.20       0.24
        """
        return self._conventions.random_effects()
