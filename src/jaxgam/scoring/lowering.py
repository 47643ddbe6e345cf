"""From a fit, and the options of `predict`, to an expression."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from gam_core import InputError, Piecewise, Smooth
from gam_core.derivatives.graph import Node, Value, ancestors
from gam_core.derivatives.traced import Traced
from gam_core.protocols.family import HazardFamily
from jaxgam.design.parametric import ParametricTerm
from jaxgam.design.random_term import GroupedTerm
from jaxgam.design.smooth_term import SmoothTerm
from jaxgam.design.variables import AS_ARRAY
from jaxgam.fitted.new_groups import first_group_root, population_terms
from jaxgam.fitted.scenario import Scenario, of_type
from jaxgam.inference.prediction.integration import check_integrable, normal_rule
from jaxgam.inference.prediction.typical import ranges
from jaxgam.scoring.builder import Builder, Curve
from jaxgam.scoring.expression import Expression, Input, refuse
from jaxgam.scoring.terms import TermLowering
from jaxgam.scoring.variables import VariableLowering

LINK_RANGE = np.array([-8.0, 8.0])
"""Where to begin fitting pieces to a response that is not written with `gam_core.namespace`."""


def lower(
    scenario: Scenario,
    pred_type: str,
    offset: str | None,
    most_exact: int,
    traces: Callable[[Smooth, int], bool] | None = None,
) -> Expression:
    """`offset` names a column. `Builder` and `TermLowering` describe the last two arguments."""
    scenario, pred_type = of_type(scenario, pred_type, "terms")
    model = _Lowering(scenario, Builder(scenario.allow_new_levels, most_exact), traces)
    if pred_type == "terms":
        intercepts = {t.kept_names[0] for t, _ in scenario.fit.parametric if t.has_intercept}
        found = {label: value for j in range(len(scenario.design.terms)) for label, value in model.term(j)}
        shown = [label for label in scenario.labels if label not in intercepts or scenario.terms is not None]
        return model.expression({label: found.get(label, 0.0) for label in shown})
    eta = [
        model.predictor(k, offset)
        for k in scenario.predictors[: scenario.n_linked if pred_type == "link" else None]
    ]
    values = eta if pred_type == "link" else model.response(eta)
    return model.expression({"" if len(values) == 1 else str(j + 1): value for j, value in enumerate(values)})


class _Lowering:
    def __init__(
        self, scenario: Scenario, builder: Builder, traces: Callable[[Smooth, int], bool] | None
    ) -> None:
        self._scenario, self._fit, self._builder = scenario, scenario.fit, builder
        smooths = [term for term, _ in self._fit.smooths]
        further = {
            t.covariates[j]: part.levels_known for t in smooths for part, own in t.parts() for j in own
        }
        further = {name: levels for name, levels in further.items() if levels}
        self._variables = VariableLowering(builder, self._fit.variables, further)
        self._terms = TermLowering(self._variables, ranges(self._fit), traces)
        self._found, self._named = dict[int, list[tuple[str, Value]]](), list[tuple[Value, str]]()

    def term(self, j: int) -> list[tuple[str, Value]]:
        """Those of its parts that the scenario counts, by label."""
        if j not in self._found:
            design, labels = self._fit.design, self._scenario.labels
            term, b = design.terms[j], self._fit.estimate.coefficients[design.term_slices[j]]
            if isinstance(term, ParametricTerm):
                self._found[j] = list(self._terms.parametric(term, term.user_map @ b, only=labels))
            else:
                self._found[j] = [(term.label, self._terms.lower(term, b))] if term.label in labels else []
            self._named += [(value, f"term {label}") for label, value in self._found[j]]
        return self._found[j]

    def predictor(self, k: int, offset: str | None) -> Value:
        variables = self._fit.variables
        offsets = [self._variables.number(text) for text in variables.offsets[k]]
        column = variables.offset if offset is None else offset
        if k == 0 and column is not None:
            if column == AS_ARRAY or not isinstance(column, str):
                raise InputError("An export reads its offset from the table. Name that column in offset=.")
            offsets.append(self._builder.input(Input(column, "number")))
        self._named += [(value, "offset") for value in offsets]
        terms = [value for j in self._fit.design.terms_of[k] for _, value in self.term(j)]
        eta = self._builder.sum(terms + offsets)
        self._named.append((eta, f"linear predictor {k + 1 if k else ''}"))
        return eta

    def response(self, eta: list[Value]) -> list[Value]:
        family, apply = self._scenario.family, self._builder.graph.apply
        if isinstance(self._fit.family, HazardFamily):
            refuse("The survival curve of a Cox model", "use pred_type='link' for its log hazard ratio")
        variances = self._variances() if self._scenario.integrates else {}
        check_integrable(family, np.array([[float(k in variances)] for k in range(len(eta))]))
        if len(variances) > 1:
            refuse("varying='integrate'", "the model has random effects in several predictors")
        if not variances:
            return self._of_predictors(eta)
        ((k, variance),) = variances.items()
        sd, columns = apply(np.sqrt, variance), []
        for node, weight in zip(*normal_rule(1)):
            moved = [*eta[:k], apply(np.add, eta[k], apply(np.multiply, sd, float(node))), *eta[k + 1 :]]
            columns.append([apply(np.multiply, float(weight), value) for value in self._of_predictors(moved)])
        return [self._builder.sum(column) for column in zip(*columns)]

    def _of_predictors(self, eta: list[Value]) -> list[Value]:
        """By tracing the family's own code; or for one predictor, by pieces, on a scale that tames growth."""
        family, theta = self._scenario.family, self._fit.estimate.theta
        try:
            with np.errstate(all="ignore"):
                found = family.predict(Traced(self._builder.graph, [[value] for value in eta]), theta)  # type: ignore[arg-type]
            return [v if isinstance(v, Node) else float(v) for v in np.ravel(getattr(found, "values", found))]
        except (TypeError, AttributeError):
            label = f"The response of the {family.name} family"
        if len(eta) > 1 or self._scenario.integrates:
            refuse(label, "it is not written with gam_core.namespace. Use pred_type='link'")

        def at(x: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                return np.reshape(family.predict(x[None], theta), (len(x), -1))

        positive = (at(np.linspace(LINK_RANGE[0], LINK_RANGE[1], 33)) > 0).all()
        there, back = (np.log, np.exp) if positive else (np.arcsinh, np.sinh)
        curve = Curve(eta[0], lambda x: there(at(x)), Piecewise(LINK_RANGE))
        pieces = self._builder.expand(f"{label}, on the scale of {there.__name__},", curve)
        return [self._builder.graph.apply(back, value) for value in pieces]

    def _variances(self) -> dict[int, Value]:
        """Between groups, for each predictor that has any."""
        found: dict[int, list[Value]] = {}
        for k, term in population_terms(self._scenario):
            own = found.setdefault(k, [])
            own += [self._builder.graph.apply(np.power, value, 2.0) for value in self._loadings(term)]
        return {k: self._builder.sum(squares) for k, squares in found.items()}

    def _loadings(self, term: object) -> Iterator[Value]:
        """On the effects of one group, made standard normal."""
        if isinstance(term, GroupedTerm):
            for column in np.sqrt(self._fit.estimate.scale) * term.to_user.T:
                yield self._builder.sum([value for _, value in self._terms.parametric(term.effects, column)])
        else:
            assert isinstance(term, SmoothTerm)
            for column in first_group_root(self._fit, term).T:
                yield self._terms.lower(replace(term, constraint=None), column, in_one_group=True)

    def expression(self, outputs: dict[str, Value]) -> Expression:
        """As in `predict`, every output is missing where any variable is, even one that it does not read."""
        apply, needed = self._builder.graph.apply, self._variables.values()
        for name, value in outputs.items():
            read = set(ancestors([value], lambda _: True))
            through = {
                argument for node in read if node.function is not np.where for argument in node.arguments
            }
            for node in (node for node in needed if node not in through and node is not value):
                value = apply(np.where, apply(np.isnan, node), np.nan, value)
            outputs[name] = value
        named = {value: name for value, name in [*needed.items(), *self._named] if isinstance(value, Node)}
        return Expression(
            self._builder.graph,
            self._builder.inputs,
            outputs,
            named,
            [*self._builder.approximations.values()],
        )
