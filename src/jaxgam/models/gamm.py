"""`gamm`: smooths with random effects and correlated errors, as a linear mixed model or by PQL."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gam_core import Factor, InputError, saveable
from gam_core.arrays import to_dense
from gam_core.blas import single_threaded_blas
from gam_core.engine.mixed.search import CorrelatedPoint, Found, conclude, first_x, search, uncertainty
from gam_core.engine.newton import guarded
from gam_core.errors import FitError, collect_notes, note
from gam_core.problem import RowBlock
from jaxgam.correlation import STRUCTURES, Bound, Correlation
from jaxgam.design.build import build_design
from jaxgam.design.frame import prepare
from jaxgam.design.random_term import cell_of, freeze_random, grouped, with_factors, with_random
from jaxgam.design.variables import group_key
from jaxgam.fitted.fit import Fit, Training
from jaxgam.formula.nlme import correlation_call, random_terms, split_form
from jaxgam.formula.syntax import parse
from jaxgam.inference import mixed_tables
from jaxgam.inference.components import smooth_components
from jaxgam.inference.report import Summary
from jaxgam.models.mixed import report_singular, without_random
from jaxgam.models.model import Model
from jaxgam.models.options import choose, refuse_unknown, resolve_family, resolve_settings
from jaxgam.models.progress import progress_bar
from jaxgam.models.trouble import report_trouble
from jaxgam.models.whitening import Whitening

PQL_TOLERANCE = 1e-6
PQL_ITERATIONS = 100


@saveable
class GAMM(Model):
    """What `gamm` returns. Like mgcv's `$gam`, it predicts with the effects of `random` at zero.

    `knots`, `context`, `missing`, `execution_path`, `control` and `progress` are as for `GAM`.
    """

    def __init__(
        self,
        formula: str,
        family: Any = "gaussian",
        *,
        random: Any = None,
        correlation: Any = None,
        method: str = "REML",
        knots: Mapping[str, Any] | None = None,
        context: Mapping[str, Any] | None = None,
        missing: str = "drop",
        execution_path: str = "auto",
        control: Mapping[str, Any] | None = None,
        progress: bool | str = "auto",
    ) -> None:
        self.formula, self.family, self.random, self.correlation = formula, family, random, correlation
        self.method, self.knots, self.context = choose("method", method, ("REML", "ML")), knots, context
        self.missing, self.execution_path, self.control, self.progress = (
            missing,
            execution_path,
            control,
            progress,
        )

    def fit(self, data: Any, weights: Any = None, offset: Any = None) -> Self:
        """Fit to a table or a file. Weights are precisions."""
        family, structure = resolve_family(self.family, self.context), self._structure()
        if not family.classical or not isinstance(self.formula, str):
            raise InputError(
                f"gamm takes one formula and a fixed variance function. For {family.name}, use gam with s(g, "
                "bs='re')."
            )
        settings = resolve_settings(family, self.method, control=self.control)
        bars, nesting = random_terms(self.random)
        positions, groups = split_form(parse(structure.form)) if structure else ([], [])
        groups = list(dict.fromkeys(nesting + groups)) if structure else []
        given = {"weights": weights, "offset": offset, "context": self.context, "missing": self.missing}
        with collect_notes() as notes, np.errstate(all="ignore"), single_threaded_blas():
            text, extra = "\n+ ".join([self.formula, *bars]), [*positions, *map(group_key, groups)]
            (formula,), variables, rows, table, kept = prepare(text, data, family, extra=extra, **given)
            design = build_design([formula], rows, family, knots=self.knots, times=variables.times)
            design = with_random(design, [freeze_random(term, rows) for term in formula.random])
            errors, x = _bind(structure, rows.sample(), positions, groups) if structure else (None, None)
            held = x if structure and structure.fixed else None
            working = replace(settings, scale=settings.known_scale(family))
            with Whitening(
                design, rows.sample().frame, rows.n_rows, working, self.execution_path, errors, held
            ) as whitened:
                starts: list[Any] = (
                    [[]] if not errors or held is not None else errors.starts if x is None else [x]
                )
                found = self._iterate(whitened, family, rows.sample(), starts)
                count = len(starts[0])
                V = uncertainty(whitened, found, count)
                criterion = whitened(found.x[len(found.x) - count :])[0]
                found = found._replace(point=criterion.at(found.point.x))
                estimate, point = conclude(found, criterion.context.solver.aliased)
                obs = rows.sample().obs
                edge = family.at_boundary(
                    obs, whitened.linear_predictor(point.sweep.b) + obs.offset, np.zeros(0)
                )
                estimate = replace(
                    estimate, totals=replace(estimate.totals, at_boundary=int(edge[obs.weights > 0].sum()))
                )
            assert whitened.route is not None
            design, chosen = with_factors(design, point.triangles), whitened.route
            training, dropped = Training(rows, table, kept), len(kept) - rows.n_rows
            fit = Fit(
                (self.formula,),
                variables,
                design,
                family,
                settings,
                estimate,
                chosen.path.name,
                chosen.reason,
                dropped,
                training=training,
            )
            fit = _marginal(fit, found, V)
            if errors:
                values = errors.natural(found.x[len(found.x) - count :] if held is None else held)
                fit.memo.update(
                    correlation=tuple(values), structure=(type(structure).__name__, *errors.names)
                )
            for message in whitened.notes:
                note(message)
            report_trouble(fit.design, fit.estimate)
            report_singular(design, found)
        self._result = replace(fit, notes=tuple(notes))
        return self

    def _structure(self) -> Correlation | None:
        if self.correlation is None or isinstance(self.correlation, Correlation):
            return self.correlation
        if not isinstance(self.correlation, str):
            raise InputError(
                "correlation must be text such as 'corAR1(form=~1|g)', or from jaxgam.correlation."
            )
        name, arguments = correlation_call(self.correlation, self.context)
        build: Any = STRUCTURES[choose("correlation", name, STRUCTURES)]
        refuse_unknown(arguments, build)
        return build(**arguments)

    def _iterate(self, whitened: Whitening, family: Any, block: RowBlock, starts: list[Any]) -> Found:
        """Fit the working linear mixed model until it stops changing (Breslow and Clayton 1993)."""
        obs, none, count, x, total = block.obs, np.zeros(0), len(starts[0]), None, 0
        eta = obs.y[None] if family.quadratic else family.initial_eta(obs, family.start(obs))
        if not family.quadratic:
            note(
                "The fit is by penalized quasi-likelihood, "
                "an approximation that is poor for binary data and low counts."
            )
        with progress_bar(self.progress) as progress:
            for iteration in range(1, PQL_ITERATIONS + 1):
                w = family.expected_information(obs, eta, none)[0, 0]
                z = eta[0] - family.derivatives(obs, eta, none).gradient[0] / np.where(w > 0, w, 1.0)
                whitened.target(z - obs.offset[0], w)
                found = (
                    _first_search(whitened, starts, progress)
                    if x is None
                    else search(whitened, x, count, progress)
                )
                x, total = found.x, total + found.n_iter
                step = whitened.linear_predictor(found.point.sweep.b) + obs.offset - eta
                change = np.sqrt(w @ step[0] ** 2 / found.point.scale)
                if family.quadratic or change < PQL_TOLERANCE * np.sqrt(len(w)):
                    return found._replace(n_iter=total)
                if iteration == PQL_ITERATIONS:
                    return found._replace(n_iter=total, remaining=max(change, 1.0))
                for _ in range(30):
                    step = step if np.isfinite(family.total_loss(obs, eta + step, none)) else step / 2
                eta = eta + step
        raise AssertionError("unreachable")

    @property
    def log_likelihood_(self) -> float:
        """That of the linear mixed model, restricted under REML. PQL has none, so it is NaN."""
        return -self.score_ if self._fit.family.quadratic else float("nan")

    @property
    def scale_(self) -> float:
        """The residual variance of the linear mixed model."""
        return self._fit.estimate.scale

    def _by_maximum_likelihood(self) -> Self:
        if self.method != "ML":
            raise InputError("Restricted likelihoods cannot be compared. Fit each gamm with method='ML'.")
        return self

    def _likelihood_df(self) -> float:
        return self._fit.memo["n_parameters"]

    def random_effects(self) -> pd.DataFrame:
        """The conditional modes of `random`, or else of terms such as `s(g, bs='re')`."""
        modes = self._fit.memo.get("modes")
        return super().random_effects() if modes is None else pd.DataFrame(modes)

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """The standard deviations of smooths, random effects and errors, with log-scale Wald intervals."""
        memo = self._fit.memo
        return mixed_tables.component_table(self._fit, memo["components"], memo["log_sd_errors"], level)

    def summary(self) -> Summary:
        """As `GAM.summary`, with the variance components and the correlation."""
        from jaxgam.inference.model_summaries import components_section

        summary, memo = super().summary(), self._fit.memo
        parts: list[Any] = [components_section(memo["components"])]
        if "structure" in memo:
            name, *names = memo["structure"]
            parts.append(
                f"Correlation: {name}, "
                + ", ".join(f"{n} = {v:.5g}" for n, v in zip(names, memo["correlation"]))
            )
        return replace(summary, parts=[*summary.parts[:-1], *parts, summary.parts[-1]])


def _bind(
    structure: Correlation, block: RowBlock, positions: list[str], groups: list[str]
) -> tuple[Bound, Any]:
    """The structure on these rows, and its `value` on the working scale."""
    frame = block.frame
    if any(isinstance(frame[name], Factor) or frame[name].ndim > 1 for name in positions):
        raise InputError(
            f"The correlation's covariates ({', '.join(positions)}) must be numbers. Groups go after the bar."
        )
    if not block.obs.weights.all():
        raise InputError("With a correlation structure, every weight must be positive. Drop those rows.")
    cells = (
        cell_of(frame, groups, [frame[group_key(g)].levels for g in groups]) if groups else np.zeros(block.n)
    )
    codes = np.unique(cells, return_inverse=True)[1]
    if codes.max() + 1 == block.n:
        raise InputError(
            "No group of the correlation structure has two rows, so there is nothing to correlate."
        )
    errors = structure.bind(codes, np.array([frame[name] for name in positions]).reshape(-1, block.n).T)
    if structure.value is None and not structure.fixed:
        return errors, None
    try:
        x = errors.working(np.array(structure.value, dtype=float).reshape(len(errors.names)))
    except (TypeError, ValueError):
        x = np.array([np.nan])
    if not np.isfinite(x).all():
        raise InputError(
            f"The correlation's value must give {' and '.join(errors.names)} within range, "
            f"not {structure.value!r}."
        )
    return errors, x


def _first_search(whitened: Whitening, starts: list[Any], progress: Any) -> Found:
    """From the best of `starts`; and then from any other dip among them, as a spatial likelihood may have."""
    count = len(starts[0])

    def values(inner: np.ndarray | None) -> tuple[list[Any], np.ndarray]:
        def at(own: np.ndarray) -> Any:
            return CorrelatedPoint(
                whitened, np.append(first_x(whitened(own)[0]) if inner is None else inner, own), count
            )

        points = [guarded(at)(np.array(own, dtype=float)) for own in starts]
        return [point and point.x for point in points], np.array(
            [point.value if point else np.inf for point in points]
        )

    places, heights = values(None)
    if np.isinf(heights).all():
        raise FitError(
            "The correlation matrix is singular at every start. Try nugget=TRUE, or another structure."
        )
    best = search(whitened, places[heights.argmin()], count, progress)
    if len(starts) > 2:
        places, heights = values(best.point.x)
        gaps = np.abs(np.array(starts)[:, 0] - best.x[-count])
        near = [j for j in np.argsort(heights)[:4] if heights[j] < best.value + 1 and j != gaps.argmin()]
        others = [search(whitened, places[j], count, progress) for j in near]
        best = min([best, *others], key=lambda found: found.value + 1e-6 * (found is not best))
    return best


def _marginal(joint: Fit, found: Found, V: np.ndarray) -> Fit:
    """Integrate out the random effects: the Gram matrix of the rest becomes its Schur complement."""
    fit, estimate, terms = without_random(joint), joint.estimate, [term for term, _ in grouped(joint.design)]
    p, penalties = fit.design.n_coef, fit.design.penalties
    memo: dict[str, Any] = {
        "whitened": "gamm",
        "n_parameters": len(found.x) + p - penalties.rank + (not fit.scale_known),
    }
    memo["method"] = fit.settings.method if fit.family.quadratic else f"PQL {fit.settings.method}"
    if fit.settings.method == "ML":  # mgcv widens the covariance for the parametric coefficients
        memo["inflation"] = estimate.totals.n / (estimate.totals.n - fit.parametric[0][0].n_coef)
    gram = estimate.gram
    if terms:
        border = to_dense(gram[:, :p])
        gram = border[:p] - border.T @ joint.factorize(tuple(range(p))).solve(border)
        memo["integrated"] = terms
        modes = mixed_tables.conditional_modes(joint)
        memo["modes"] = {name: v.to_numpy(float if v.dtype.kind == "f" else str) for name, v in modes.items()}
    kept = {
        "coefficients": estimate.coefficients[:p],
        "sp": estimate.sp[: len(penalties.names)],
        "gram": gram,
    }
    fit = replace(fit, estimate=replace(estimate, **kept), memo=memo)
    smooths, free = smooth_components(fit), np.flatnonzero(np.isnan(penalties.fixed))
    rows = [{"group": g, "term": t, "std_dev": sd, "correlations": {}} for g, t, sd in smooths.values()]
    slopes = np.array(
        [np.append(-1.0 * (free == j), np.eye(len(V) - len(free))[-1]) / 2 for j in smooths]
    ).reshape(-1, len(V))
    memo["components"] = rows + mixed_tables.components(joint) + mixed_tables.residual_component(fit)
    memo["log_sd_errors"] = np.append(
        np.sqrt((slopes @ V * slopes).sum(axis=1)), mixed_tables.log_sd_errors(terms, found, V)
    )
    return fit


def gamm(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    *,
    weights: Any = None,
    offset: Any = None,
    **options: Any,
) -> GAMM:
    """A generalized additive mixed model. Families other than the Gaussian are fitted by PQL.

    `random` is nlme's text, such as `"list(g=~1)"`, or a dict; `(x | g)` in the formula works too.
    `correlation` is text such as `"corAR1(form=~1|g)"`, or an object from `jaxgam.correlation`. As in mgcv,
    its groups are nested in those of `random`. `method` is `REML` or `ML`. See `GAMM` for other options.
    """
    refuse_unknown(options, gamm, GAMM.__init__)
    return GAMM(formula, family, **options).fit(data, weights, offset)
