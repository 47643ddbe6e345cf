"""The format's own names for jaxgam's records and their fields.

A field is written `name`, or `name=attribute` where the class calls it something else. So renaming a class
or an attribute changes this table, and no file.
"""

from typing import NamedTuple

from gam_core.engine.estimate import Estimate, OuterHessian, Settings, Totals
from gam_core.penalties import PenaltyBlock, PenaltySet
from gam_core.problem import Design
from jaxgam import correlation
from jaxgam.design.coding import Coding
from jaxgam.design.parametric import ParametricTerm
from jaxgam.design.random_term import GroupedTerm
from jaxgam.design.serial_term import SerialTerm
from jaxgam.design.smooth_term import SmoothTerm
from jaxgam.design.variables import ColumnType, Variables
from jaxgam.design.variances import VarianceFunction, Variances
from jaxgam.fitted import extras
from jaxgam.fitted.fit import Fit


class Record(NamedTuple):
    """`unsaved` are the attributes that a loaded model lacks."""

    cls: type
    spelling: str
    unsaved: tuple[str, ...] = ()

    @property
    def attributes(self) -> dict[str, str]:
        """By their saved names."""
        return {field.partition("=")[0]: field.rpartition("=")[2] for field in self.spelling.split()}


RECORDS = {
    "fit": Record(
        Fit,
        "formulas variables design family settings estimate path path_reason n_dropped notes path_options "
        "layout has_mean errors hessian_covariance averaged stored=row_summaries variances verdicts timing "
        "outdated",
        ("training",),
    ),
    "variables": Record(
        Variables,
        "names responses offsets offset weights columns memory levels widths times unbounded",
        ("context",),
    ),
    "column type": Record(ColumnType, "kind unit levels ordered text typed padded"),
    "design": Record(Design, "predictors penalties feeds known positive"),
    "parametric term": Record(
        ParametricTerm, "label variables n_coef codings suffix names kept shift whiten"
    ),
    "coding": Record(Coding, "variable kind suffixes matrix"),
    "smooth term": Record(
        SmoothTerm, "label smooth covariates by by_level constraint n_coef nonzeros penalty_scales"
    ),
    "random term": Record(GroupedTerm, "label group levels cells effects factor structure arguments"),
    "serial term": Record(
        SerialTerm, "label group levels cells effects factor structure arguments time times shapes"
    ),
    "penalties": Record(PenaltySet, "n_coef blocks names fixed least first n_hidden"),
    "penalty block": Record(PenaltyBlock, "start penalties parameters"),
    "settings": Record(
        Settings, "method optimizer gamma scale tolerance max_iter nodes fisher", ("thorough",)
    ),
    "estimate": Record(
        Estimate,
        "coefficients sp theta scale score gram aliased totals converged n_iter gradient strategy "
        "strategy_reason amplification root covariances newton factors",
        unsaved=("ending",),
    ),
    "totals": Record(Totals, "n deviance pearson skew at_boundary log_weights"),
    "correlated errors": Record(extras.CorrelatedErrors, "structure names values"),
    "averaged effects": Record(extras.Averaged, "terms modes components n_parameters"),
    "variance component": Record(extras.Component, "group term std_dev correlations"),
    "stored results": Record(
        extras.RowSummaries,
        "row_statistics null_deviance null_centre plain_deviance ranges columns column_means means_at "
        "baseline curvature=outer_hessian log_sd_errors variance_slopes centres aliases",
    ),
    "row statistics": Record(extras.RowStatistics, "log_likelihood r_squared fingerprint constant"),
    "column summary": Record(extras.ColumnSummary, "typical levels range=span"),
    "curvature": Record(OuterHessian, "hessian slopes exact changes covariances unpenalized"),
    "variance slopes": Record(extras.VarianceSlopes, "fixed groups residual columns"),
    "corAR1": Record(correlation.corAR1, "value form fixed"),
    "corCAR1": Record(correlation.corCAR1, "value form fixed"),
    "corARMA": Record(correlation.corARMA, "value form fixed p q"),
    "corSymm": Record(correlation.corSymm, "value form fixed"),
    "variance function": Record(
        VarianceFunction, "kind covariate strata levels values given named fixed n_held centres"
    ),
    "variances": Record(Variances, "text parts"),
    "corCompSymm": Record(correlation.corCompSymm, "value form fixed"),
    "corExp": Record(correlation.corExp, "value form fixed nugget"),
    "corGaus": Record(correlation.corGaus, "value form fixed nugget"),
    "corSpher": Record(correlation.corSpher, "value form fixed nugget"),
    "corMatern": Record(correlation.corMatern, "value form fixed nugget nu"),
}
NAMES = {record.cls: name for name, record in RECORDS.items()}
