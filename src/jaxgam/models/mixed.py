"""`lmer` and `glmer`: linear and generalized linear mixed models, as lme4 fits them."""

from functools import partial
from typing import Any, Self

from gam_core import Family, InputError
from jaxgam.annotations import Context, Control, Data, FamilyLike, PerRow
from jaxgam.checks import choose, refuse_unknown
from jaxgam.design.random_term import grouped
from jaxgam.inference.model_summaries import summarize
from jaxgam.inference.report import Summary
from jaxgam.models.model import Model
from jaxgam.models.options import resolve_family, resolve_settings
from jaxgam.pipeline.freeze import mixed_terms
from jaxgam.pipeline.optimize import by_laplace
from jaxgam.pipeline.pipeline import Pipeline
from jaxgam.pipeline.read import Reader
from jaxgam.pipeline.routing import Routing


class MixedModel(Model):
    """What `lmer` and `glmer` return. `coefficients_` and `Vp_` are those of the fixed effects.

    `context`, `missing`, `execution_path`, `control` and `progress` are as for `GAM`.
    """

    _saved_as = "mixed"

    def __init__(
        self,
        formula: str,
        family: FamilyLike = "gaussian",
        method: str = "REML",
        *,
        nAGQ: int = 1,
        context: Context = None,
        missing: str = "drop",
        execution_path: str = "auto",
        control: Control = None,
        progress: bool | str = "auto",
    ) -> None:
        if isinstance(nAGQ, bool) or nAGQ not in (0, 1):
            raise InputError(
                f"nAGQ must be 0 or 1, not {nAGQ!r}. Quadrature with more points is not available."
            )
        self.formula, self.family, self.method = formula, family, choose("method", method, ("REML", "ML"))
        self.nAGQ, self.context, self.missing = nAGQ, context, missing
        self.execution_path, self.control, self.progress = execution_path, control, progress

    def fit(self, data: Data, weights: PerRow = None, offset: PerRow = None) -> Self:
        """Fit to a table or a file."""
        family = resolve_family(self.family, self.context)
        _check_family(family, self.method)
        self._result = Pipeline(
            family,
            resolve_settings(family, self.method, control=self.control),
            Reader(self.formula, self.context, self.missing),
            mixed_terms,
            Routing(self.execution_path),
            partial(by_laplace, joint=bool(self.nAGQ)),
            self.progress,
        ).run(data, weights, offset)
        return self

    @property
    def singular_(self) -> bool:
        """Whether a variance is zero or a correlation perfect."""
        return any(not term.factor.diagonal().all() for term, _ in grouped(self._fit.design))

    def summary(self, *, df: str = "satterthwaite") -> Summary:
        """Fit statistics, variance components and Wald tests.

        As in lmerTest, a linear model has t tests on Satterthwaite's degrees of freedom. `df="normal"` gives
        z tests, which any other family always has.
        """
        return summarize(self._fit, choose("df", df, ("satterthwaite", "normal")) == "satterthwaite")


def _check_family(family: Family, method: str) -> None:
    if not family.classical or not family.has_likelihood:
        raise InputError(
            f"glmer needs a likelihood with a fixed variance function, and {family.name} is not one. "
            "Use gam with s(g, bs='re'), which takes every family."
        )
    if method == "REML" and not family.quadratic:
        raise InputError("REML is for Gaussian mixed models. Use glmer.")


def lmer(
    formula: str,
    data: Data,
    *,
    method: str = "REML",
    weights: PerRow = None,
    offset: PerRow = None,
    **options: Any,
) -> MixedModel:
    """A linear mixed model by `REML` or `ML`, such as `y ~ x + (x | g)`. See `MixedModel` for the options."""
    refuse_unknown(options, lmer, MixedModel.__init__, without=("family", "nAGQ"))
    return MixedModel(formula, "gaussian", method, **options).fit(data, weights, offset)


def glmer(
    formula: str,
    data: Data,
    family: FamilyLike,
    *,
    nAGQ: int = 1,
    weights: PerRow = None,
    offset: PerRow = None,
    **options: Any,
) -> MixedModel:
    """A generalized linear mixed model by Laplace's approximation.

    With `nAGQ=0`, the fixed effects are found with the conditional modes, which is faster and less exact.
    """
    refuse_unknown(options, glmer, MixedModel.__init__, without=("method",))
    return MixedModel(formula, family, "ML", nAGQ=nAGQ, **options).fit(data, weights, offset)
