"""What every fitted model offers. The numbers live in its `Fit`; this class gives them their public names."""

from functools import partial
from typing import ClassVar, Self, Unpack

import pandas as pd

from gam_core import InputError
from gam_core.state import SAVEABLE, saved_name
from jaxgam.annotations import Contrasts, Data, Drawn, Formulas, Labels, Location, Panels, PerRow
from jaxgam.inference.diagnostics.influence import group_influence, influence
from jaxgam.models.keywords import RefitOptions
from jaxgam.models.members.applies import applies
from jaxgam.models.members.exports import Exports
from jaxgam.models.members.fitted import NotFitted as NotFitted
from jaxgam.models.members.pictures import Pictures
from jaxgam.models.members.results import Results
from jaxgam.models.refit import refit
from jaxgam.pipeline.optimize import Optimize, by_smoothness
from jaxgam.pipeline.routing import LIVE_OPTIONS
from jaxgam.pipeline.update import on_some_rows
from jaxgam.storage.model_file import Saved, write_model

LIVE = ("context", *LIVE_OPTIONS)
"""The options that hold objects of this process, and so are not saved."""


class Model(Results, Pictures, Exports):
    """The attributes and methods of fitted models. `dir(model)` lists those that apply to one.

    Results end in an underscore, such as `coefficients_`. `summary`, `plot` and `check` show the fit;
    `predict` and `interval` apply it; `marginal_means`, `contrasts` and `slopes` give numbers to report.
    """

    _saved_as: ClassVar[str]
    _fixed_options: ClassVar[tuple[str, ...]] = ()
    given_contrasts: Contrasts = None
    ziformula: str | None = None
    dispformula: str | None = None

    def refit(
        self,
        formula: Formulas | None = None,
        data: "Data | None" = None,
        *,
        subset: PerRow = None,
        **options: Unpack[RefitOptions],
    ) -> Self:
        """Fit the same call again with some changes, as R's `update` does.

        Parameters
        ----------
        formula : str or list of str, optional
            The new formula. A dot stands for the old side, as in ". ~ . - x".
        data : table or path, optional
            Other data. By default it is that of the fit.
        subset : str or array, optional
            The rows to keep: a condition in R's spelling, such as "age > 8", or a flag for each row.
        **options
            Any argument of the function that made the model.

        Returns
        -------
        Model
            The new model. This one is unchanged.

        Raises
        ------
        InputError
            If the new call cannot be fitted, or it needs rows that were not saved.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x) + z + site", jaxgam.example_data())
        >>> model.refit(". ~ . - site", subset="z > 0.5", method="ML")
        <GAM y ~ s(x) + z; gaussian; 158 rows>
        """
        return refit(self, formula, data, subset, options)

    def influence(self, groups: Labels = None, *, progress: bool | str = "auto") -> pd.DataFrame:
        """Measure how much each group of rows moves the fit; or for `lm` and `glm`, each single row.

        The model is fitted again without each group, as by lme4's `influence`. Single rows need no refit,
        and have the measures of R's `influence.measures` and `rstudent`.

        Parameters
        ----------
        groups : str or list of str, optional
            The column whose levels are left out in turn, or several for their combinations. By default
            `lm` and `glm` leave out single rows, and another model the groups of its random effects.
        progress : bool or str, default "auto"
            As in `gam`.

        Returns
        -------
        DataFrame
            A row for each that was left out. `.cooksd` is Cook's distance of the parametric coefficients.
            `.dfbetas` is by how many standard errors it raises each one. `.sigma` is the residual
            deviation without it, and `.covratio` the factor by which the determinant of their covariance
            then grows.

        Raises
        ------
        InputError
            If the model was saved without its rows, or it is not plain which groups are meant.

        Examples
        --------
        >>> jaxgam.lm("y ~ z", jaxgam.example_data()).influence().columns.tolist()
        ['.hat', '.sigma', '.student_resid', '.dffits', '.covratio', '.cooksd', '.dfbetas.(Intercept)',
        '.dfbetas.z']
        >>> model = jaxgam.lmer("y ~ z + (1 | subject)", jaxgam.example_data())
        >>> model.influence("subject").columns.tolist()
        ['n', '.sigma', '.covratio', '.cooksd', '.dfbetas.(Intercept)', '.dfbetas.z']
        """
        if groups is None and self._fit.linear:
            return influence(self._fit)
        return group_influence(self._fit, groups, partial(on_some_rows, self._optimizer()), progress)

    def _optimizer(self) -> Optimize:
        """What fits this model's terms again."""
        return by_smoothness

    def plot_influence(
        self,
        groups: Labels = None,
        *,
        progress: bool | str = "auto",
        ncols: int | None = None,
        axes: Panels = None,
    ) -> Drawn:
        """Draw the table of `influence`: Cook's distance, and the change in each coefficient.

        Parameters
        ----------
        groups, progress
            As in `influence`.
        ncols, axes
            As in `plot`.

        Returns
        -------
        (Figure, array of Axes)
            The matplotlib figure, and its panels in a flat array.

        Raises
        ------
        InputError
            If `influence` does.

        Examples
        --------
        >>> model = jaxgam.lmer("y ~ z + (1 | subject)", jaxgam.example_data())
        >>> figure, axes = model.plot_influence()
        """
        from jaxgam.plot.tables import plot_influence

        return plot_influence(self.influence(groups, progress=progress), ncols, axes)

    def update(self, more_data: Data, weights: PerRow = None, offset: PerRow = None) -> "Model":
        """Refuse to add rows to a mixed model. `GAM.update` adds them to any other.

        Parameters
        ----------
        more_data : table or path
            The further rows.
        weights, offset
            As in `gam`.

        Raises
        ------
        InputError
            Always, as new rows may bring new groups. Fit all the rows again.

        Examples
        --------
        >>> model = jaxgam.lmer("y ~ z + (1 | subject)", jaxgam.example_data())
        >>> model.refit(data=jaxgam.example_data(400)).n_obs_
        400
        """
        raise InputError(
            "A mixed model cannot be updated, as new rows may bring new groups. Fit all rows again."
        )

    def save(self, path: Location, *, keep_data: bool = False) -> None:
        """Write the model to a file that `load` opens, in this release or any later one.

        Parameters
        ----------
        path : str or path
            The file to write. An older one is replaced only when the new one is complete.
        keep_data : bool, default False
            Whether to save the rows too. Residuals, checks and `refit` need them.

        Raises
        ------
        InputError
            If the file cannot be written, or `keep_data` is asked of a model that has no rows.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> model.save("model.gam")
        >>> jaxgam.load("model.gam").edf_.round(1)
        array([5.6])
        """
        write_model(self._saved(), path, keep_data)

    def _saved(self) -> Saved:
        options = {
            name: None if name in LIVE else value for name, value in vars(self).items() if name != "_result"
        }
        kind = next(
            (saved_name(cls) for cls in type(self).__mro__ if cls in SAVEABLE.values()), self._saved_as
        )
        return Saved(kind, options, self._fit)

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if self._result is None or applies(name, self._result)]

    def __repr__(self) -> str:
        if self._result is None:
            return f"<{type(self).__name__}, not fitted>"
        fit = self._result
        family = fit.family.describe(fit.estimate.theta)
        return f"<{type(self).__name__} {', '.join(fit.formulas)}; {family}; {self.n_obs_:,} rows>"
