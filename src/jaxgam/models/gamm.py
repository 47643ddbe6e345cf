"""`gamm`: smooths with random effects and correlated errors, as a linear mixed model or by PQL."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Self, Unpack

from gam_core import InputError
from jaxgam.annotations import Context, Contrasts, Control, Data, FamilyLike, Knots, PerRow
from jaxgam.checks import choose, refuse_unknown
from jaxgam.correlation import STRUCTURES, Correlation
from jaxgam.design.variables import group_key
from jaxgam.design.variances import Variances, read_variances
from jaxgam.formula.nlme import random_terms, split_form, structure_call
from jaxgam.formula.objects import as_text
from jaxgam.formula.syntax import parse
from jaxgam.models.keywords import GAMMOptions, lists_options
from jaxgam.models.model import Model
from jaxgam.models.options import resolve_family, resolve_settings
from jaxgam.models.placement import path_options
from jaxgam.pipeline.freeze import gamm_terms
from jaxgam.pipeline.optimize import Optimize
from jaxgam.pipeline.pipeline import Pipeline
from jaxgam.pipeline.pql import ByPQL
from jaxgam.pipeline.read import Reader
from jaxgam.pipeline.routing import Routing

if TYPE_CHECKING:
    from jax import Device
    from jax.sharding import Mesh


class GAMM(Model):
    """An additive mixed model. `gamm` makes one and fits it in one call.

    Parameters
    ----------
    formula : str
        R's formula as text.
    family : str or Family, default "gaussian"
        As in `gam`.
    random, correlation, method
        As in `gamm`.
    knots, contrasts, context, missing, execution_path, device, mesh, control, progress
        As in `gam`.

    Raises
    ------
    InputError
        If `method` is neither REML nor ML.

    Examples
    --------
    >>> jaxgam.GAMM("y ~ s(x)", random="list(subject=~1)").fit(jaxgam.example_data()).converged_
    True
    """

    _saved_as = "gamm"
    device: "Device | str | None" = None
    mesh: "Mesh | None" = None

    def __init__(
        self,
        formula: str,
        family: FamilyLike = "gaussian",
        *,
        random: str | Mapping[str, str] | None = None,
        correlation: str | Correlation | None = None,
        method: str = "REML",
        knots: Knots = None,
        contrasts: Contrasts = None,
        context: Context = None,
        missing: str = "drop",
        execution_path: str = "auto",
        device: "Device | str | None" = None,
        mesh: "Mesh | None" = None,
        control: Control = None,
        progress: bool | str = "auto",
    ) -> None:
        self.formula, self.family = as_text(formula), family
        self.random, self.correlation = random, correlation
        self.method, self.knots, self.context = choose("method", method, ("REML", "ML")), knots, context
        self.missing, self.execution_path, self.device, self.mesh = missing, execution_path, device, mesh
        self.control, self.progress, self.given_contrasts = control, progress, contrasts

    def fit(self, data: Data, weights: PerRow = None, offset: PerRow = None) -> Self:
        """Fit the model to a table or a file. A failed fit leaves the model as it was.

        Parameters
        ----------
        data : table or path
            As in `gam`.
        weights : str or array, optional
            Precisions, as a column's name or an array; or a variance function such as "varPower()".
        offset : str or array, optional
            As in `gam`.

        Returns
        -------
        GAMM
            This model, now fitted.

        Raises
        ------
        InputError
            If the formula, the data or an option cannot be used, or if the model has no fit. The
            message names the cause.

        Examples
        --------
        >>> jaxgam.GAMM("y ~ s(x)").fit(jaxgam.example_data(), "varIdent(form=~1|site)").converged_
        True
        """
        variances = read_variances(weights, self.context)
        self._result = self._pipeline(variances).run(data, None if variances else weights, offset)
        return self

    def _optimizer(self) -> Optimize:
        known = self._fit.variances
        return self._pipeline(known and read_variances(known.text, self.context)).optimize

    def _pipeline(self, variances: Variances | None) -> Pipeline:
        family, structure = resolve_family(self.family, self.context), self._structure()
        if not family.classical or not isinstance(self.formula, str):
            raise InputError(
                f"gamm takes one formula and a fixed variance function. For {family.name}, use gam with (1 "
                "| g)."
            )
        settings = resolve_settings(family, self.method, control=self.control)
        if variances is not None and not family.quadratic:
            raise InputError(
                f"A variance function is for Gaussian models. The {family.name} family has its own."
            )
        bars, nesting = random_terms(self.random)
        positions, groups = split_form(parse(structure.form)) if structure else ([], [])
        groups = list(dict.fromkeys(nesting + groups)) if structure else []
        text, extra = (
            "\n+ ".join([self.formula, *bars]),
            (*positions, *map(group_key, groups), *(variances.variables if variances else ())),
        )
        return Pipeline(
            family,
            settings,
            Reader(text, self.context, self.missing, extra, contrasts=self.given_contrasts, needs_table=True),
            partial(gamm_terms, knots=self.knots),
            Routing(self.execution_path, path_options(self.device, self.mesh)),
            ByPQL(self.formula, resolve_family("gaussian"), structure, positions, groups, variances),
            self.progress,
        )

    def _structure(self) -> Correlation | None:
        if self.correlation is None or isinstance(self.correlation, Correlation):
            return self.correlation
        if not isinstance(self.correlation, str):
            raise InputError(
                "correlation must be text such as 'corAR1(form=~1|g)', or from jaxgam.correlation."
            )
        name, arguments = structure_call(
            parse(self.correlation), self.context, "correlation", "corAR1(form=~1|g)"
        )
        build: Callable[..., Correlation] = STRUCTURES[choose("correlation", name, STRUCTURES)]
        refuse_unknown(arguments, build)
        return build(**arguments)


@lists_options(GAMM.__init__)
def gamm(
    formula: str,
    data: Data,
    family: FamilyLike = "gaussian",
    *,
    method: str = "REML",
    weights: PerRow = None,
    offset: PerRow = None,
    **options: Unpack[GAMMOptions],
) -> GAMM:
    """Fit smooths with random effects and correlated errors, as mgcv's `gamm` does.

    A family other than the Gaussian is fitted by penalized quasi-likelihood.

    Parameters
    ----------
    formula : str
        R's formula as text.
    data, family
        As in `gam`.
    method : str, default "REML"
        REML or ML.
    weights : str or array, optional
        Precisions, as a column's name or an array; or a variance function such as
        "varIdent(form=~1|g)".
    offset : str or array, optional
        As in `gam`.
    random : str or dict, optional
        Random effects in nlme's form, such as "list(g=~1)". `(x | g)` in the formula works too.
    correlation : str or Correlation, optional
        Such as "corAR1(form=~1|g)". Its groups are nested in those of `random`.
    contrasts, context, missing, execution_path, device, mesh, control, progress, knots
        As in `gam`.

    Returns
    -------
    GAMM
        The fitted model. Like mgcv's `$gam`, it predicts with the effects of `random` at zero.

    Raises
    ------
    InputError
        If the formula, the data or an option cannot be used, or if the model has no fit. The message
        names the cause.

    Examples
    --------
    >>> data = jaxgam.example_data()
    >>> model = jaxgam.gamm("y ~ s(x)", data, random="list(subject=~1)", correlation="corAR1()")
    >>> model.correlation_.round(2)
    array([-0.05])
    """
    refuse_unknown(options, gamm)
    return GAMM(formula, family, method=method, **options).fit(data, weights, offset)
