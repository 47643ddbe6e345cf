"""REML and ML: the Laplace approximation to the marginal likelihood (Wood 2011, JRSS B 73).

The loss is minus the log-likelihood at a scale of 1, without the `normalizer`, its part that is free of b.
Let `P = loss + b'Sb/2` at the fit, `H = X'WX + S`, phi be the scale, and M count the unpenalized directions.
Then the criterion, which is minus the log of the restricted likelihood, is

    V = (P/phi - normalizer)/gamma + log|H|/2 - log|S|+/2 - M log(2 pi phi/gamma)/2

ML takes `log|H|` on the range space of S and has no last term. With random terms, b and H are those of the
spherical coefficients, on which S is the identity: `H = T'X'WX T + S`. For a linear mixed model, 2V is then
equation 40 of lme4's vignette "Fitting linear mixed-effects models using lme4", or equation 32 for ML.

P is stationary in b, so the gradient in the log smoothing parameter rho_j, with `S_j = dS/drho_j`, is

    dV/drho_j = b'S_j b / (2 phi gamma) + (trace(H^-1 S_j) - trace(S^- S_j))/2 + trace(H^-1 X' dW X)/2

where dW is the change of the working weights as b follows rho_j. `MarginalPoint._gradient` adds these up.
"""

import math

import numpy as np

from gam_core.arrays import diagonal_of
from gam_core.engine.context import Context
from gam_core.engine.criteria.covariance import CovarianceSlopes
from gam_core.engine.criteria.working import WorkingModel, WorkingPoint
from gam_core.engine.passes import Expansion, Taylor, WeightDerivative
from gam_core.engine.penalty import Spherical
from gam_core.engine.thresholds import SAMPLING_NOISE
from gam_core.lazy import cached_property
from gam_core.protocols.solver import Factorization


class MarginalModel(WorkingModel):
    """Adds an expansion of the normalizer about the expansion's theta and the scale in x."""

    def __init__(
        self, context: Context, expansion: Expansion, x: np.ndarray, last: WorkingModel | None
    ) -> None:
        super().__init__(context, expansion, x, last)
        centre = np.array([*expansion.theta.tolist(), context.log_scale(x)])
        known = last.normalizer if isinstance(last, MarginalModel) else None
        if context.passes.scoring and context.family.classical and context.family.has_scale:
            half = context.n / 2  # that of the working linear model
            known = Taylor(np.zeros(1), -half * np.log(2 * np.pi), np.array([-half]), np.zeros((1, 1)))
        elif known is None or (centre.tolist() != known.centre.tolist() and _curved(context, known)):
            known = context.passes.normalizer(expansion.theta, centre[-1])
        self.normalizer: Taylor = known
        self.expected_gram = context.passes.expected_gram(expansion) if context.fisher_determinant else None

    @property
    def scale_is_exact(self) -> bool:
        return not _curved(self.context, self.normalizer)

    def at(self, x: np.ndarray, factor: Factorization | None = None) -> "MarginalPoint":
        return MarginalPoint(self, x, factor, self.context.profiles)


def _curved(context: Context, normalizer: Taylor) -> bool:
    return not context.family.classical or bool(normalizer.hessian.any())


class MarginalPoint(WorkingPoint):
    """V at one x. Its derivatives are found for each penalty's own log weight, and then gathered into x.

    If it `profiles`, the scale in x is replaced by the best one, which a quadratic loss gives in closed form.
    """

    def __init__(
        self,
        working: MarginalModel,
        x: np.ndarray,
        factor: Factorization | None = None,
        profiles: bool = False,
    ) -> None:
        super().__init__(working, x, factor)
        context, gamma, self._weight_derivative = (
            self.context,
            self.context.settings.gamma,
            working.weight_derivative,
        )
        self._null = context.null_dimension if context.method.restricted else 0
        self._penalized = max(
            self.loss + sum(self.quadratics.tolist()) / 2,
            context.floor if context.family.classical else -np.inf,
        )
        if profiles and context.estimates_scale and self._penalized > 0:
            self.x = np.append(
                x[:-1], math.log(2 * self._penalized / max(context.n - gamma * self._null, 1e-8))
            )
        log_scale = self.log_scale()
        self._precision = (math.exp(-log_scale) if log_scale > -700 else math.inf) / gamma
        self._determinant = self.factor
        if working.expected_gram is not None:
            self._determinant = self.penalty.factorize(working.expected_gram, working.on_range_space)
        self._normalizer = working.normalizer
        if len(x) > context.n_free:
            self._normalizer = working.normalizer.at(np.array([*x[context.theta].tolist(), log_scale]))
        self._log_det = context.penalties.log_det(self.weights)
        self._parts = [
            self._penalized * self._precision,
            -self._normalizer.value / gamma,
            self._determinant.log_det / 2,
            -self._log_det[0] / 2,
            -self._null * (math.log(2 * math.pi / gamma) + log_scale) / 2,
        ]
        if self._weight_derivative is not None:
            self._parts.append(
                float(
                    self._weight_derivative.b.dot(self.step)
                    + self._weight_derivative.theta.dot(self.theta_step)
                )
                / 2
            )
        self._value = float(sum(self._parts))

    def log_scale(self) -> float:
        return self.context.log_scale(self.x)

    @property
    def value(self) -> float:
        return self._value

    score = value

    @property
    def noise(self) -> float:
        expanded = (
            abs(self.working.expansion.criterion_loss) * self._precision if self.context.factors else 0.0
        )
        least = 1e-10 if self._determinant.is_exact else SAMPLING_NOISE
        return 1e-13 * (float(sum(map(abs, self._parts))) + expanded) + least

    @cached_property
    def in_covariance(self) -> CovarianceSlopes:
        context = self.context
        assert context.factors is not None and isinstance(self._determinant, Spherical)
        return CovarianceSlopes(
            context.factors, self.x[context.covariance], self._determinant, self._scores()
        )

    def _scores(self) -> np.ndarray:
        """Minus the gradient of the loss in the random effects, which at the fit is that of their penalty."""
        return self.penalty.pulled_back(self.spherical)

    @cached_property
    def _places(self) -> tuple[slice, slice, np.ndarray]:
        """Positions among the derivatives before `Context.gathered`.

        They are those of theta, of the covariance parameters, and of what the normalizer depends on.
        """
        m, context = len(self.weights), self.context
        theta, covariance = (
            slice(own.start + m - context.n_free, own.stop + m - context.n_free)
            for own in (context.theta, context.covariance)
        )
        return theta, covariance, np.array([*range(m, theta.stop), covariance.stop])

    @cached_property
    def score_derivatives(self) -> np.ndarray:
        score_derivatives = self._score_derivatives()
        if self.context.factors is None:
            return score_derivatives
        score_derivatives = np.hstack(
            [score_derivatives, self.working.expansion.gram @ self.in_covariance.moves]
        )
        score_derivatives[:, ~self._varies] = 0
        return score_derivatives

    @cached_property
    def _varies(self) -> np.ndarray:
        """A weight that is fixed needs no solve."""
        return self.context.gather[:-1].sum(axis=1) > 0

    @cached_property
    def slopes(self) -> np.ndarray:
        """The derivative of b. It enters the gradient only through the weights, so it may else be rough."""
        solve = self.factor.solve if self._weight_derivative is not None else self.factor.solve_roughly
        if self.context.factors is None:
            return -solve(self.score_derivatives)
        slopes = np.zeros(self.score_derivatives.shape, order="F")
        slopes[:, self._places[1]] = self.in_covariance.moves
        slopes[:, self._varies] -= solve(self.score_derivatives.compress(self._varies, axis=1))
        return slopes

    def rescaled(self) -> np.ndarray:
        x = self.x.copy()
        if self.context.factors is not None and self._weight_derivative is None:
            x[self.context.covariance] = self.in_covariance.rescaled(self.spherical, self._precision)
        return x

    @cached_property
    def _fit_gradient(self) -> np.ndarray:
        """The gradient of P/(phi gamma). P is stationary in b."""
        expansion, (theta, covariance, _) = self.working.expansion, self._places
        gradient = np.empty(covariance.stop + 1)
        gradient[: theta.start], gradient[-1] = self.quadratics / 2, -self._penalized
        if len(expansion.theta):
            gradient[theta] = (
                expansion.theta_gradient
                + expansion.theta_hessian.dot(self.theta_step)
                + self.step.dot(expansion.cross)
            )
        if self.context.factors is not None:
            gradient[covariance] = self.in_covariance.of_fit
        return self._precision * gradient

    @cached_property
    def _traces(self) -> np.ndarray:
        return self._determinant.traces() if self.n_log_sp else np.zeros(len(self.weights))

    @cached_property
    def complexity(self) -> np.ndarray:
        """`trace(S^- S_j) - trace(H^-1 S_j)` for each free parameter: the EDF that it governs."""
        m = len(self.weights)
        return (self._log_det[1] - self._traces) @ self.context.gather[:m, : self.context.n_free]

    @cached_property
    def gradient(self) -> np.ndarray:
        return self._gradient()

    def _gradient(self) -> np.ndarray:
        """The gradient of REML or ML, by the formula at the top of this module.

        `_fit_gradient` is its first term. `_traces` are `trace(H^-1 S_j)`, and `_log_det[1]` are
        `trace(S^- S_j)`. `_through_weights` is the last term. The rest is for the other parameters in x.
        """
        gradient, (theta, covariance, normalized) = self._fit_gradient.copy(), self._places
        gradient[: theta.start] += (self._traces - self._log_det[1]) / 2
        if len(self.x) > self.n_log_sp:
            gradient[normalized] -= self._normalizer.gradient / self.context.settings.gamma
            gradient[-1] -= self._null / 2
        if self.context.factors is not None:
            gradient[covariance] += self.in_covariance.of_determinant
        if self._weight_derivative is not None:
            gradient += self._through_weights
        return self.context.gathered(gradient)

    @cached_property
    def _through_weights(self) -> np.ndarray:
        assert self._weight_derivative is not None
        gradient = np.append(self._weight_derivative.b.dot(self.slopes), 0.0)
        gradient[self._places[0]] += self._weight_derivative.theta
        return gradient / 2

    @property
    def weights_gradient(self) -> np.ndarray:
        """The part of the gradient that comes from the change of the weights in the determinant."""
        return self.context.gathered(self._through_weights)

    def _fit_hessian(self) -> np.ndarray:
        (theta, covariance, normalized), m = self._places, len(self.weights)
        hessian, inner = np.zeros((covariance.stop + 1,) * 2), self.score_derivatives.T.dot(self.slopes)
        if len(self.theta_step):
            inner[theta, theta] += self.working.expansion.theta_hessian
            inner[covariance, theta] = inner[theta, covariance].T
        inner *= self._precision
        hessian[:-1, :-1] = (
            inner
            if self._weight_derivative is None
            else inner + self.hessian_of(self._weight_derivative.b / 2)
        )
        diagonal_of(hessian)[:m] += self._fit_gradient[:m]
        if len(self.x) > self.n_log_sp:
            hessian[-1] = hessian[:, -1] = -self._fit_gradient
            hessian[normalized[:, None], normalized] -= self._normalizer.hessian / self.context.settings.gamma
        if self.context.factors is not None:
            self._add_average_information(hessian)
        return hessian

    def _add_average_information(self, hessian: np.ndarray) -> None:
        """Turn the fit's part of the Hessian into the average information, in the covariance parameters.

        There the second derivative of the determinant is about minus half that of the fit, once the scale and
        any fixed effects in x have followed. On entry, `hessian` takes Sigma to be linear in x.
        """
        context, slopes, (theta, own, _) = self.context, self.in_covariance, self._places
        follow = [
            *range(theta.stop - context.passes.n_outer_fixed, theta.stop),
            *[own.stop] * context.estimates_scale,
        ]
        information = hessian[own].copy()
        if follow:
            information -= (
                hessian[own, follow] @ np.linalg.lstsq(hessian[np.ix_(follow, follow)], hessian[follow])[0]
            )
        information[:, theta] = information[:, -1] = 0
        hessian[own] -= information / 2
        hessian[:, own] = hessian[own].T.copy()
        parts = [[self._precision * each for each in slopes.in_fit], slopes.in_determinant]
        if self._weight_derivative is not None:
            half = self._weight_derivative.b / 2
            parts.append(slopes.through_weights(half - self.working.expansion.gram @ self.factor.solve(half)))
        hessian[own, own] += slopes.curvature([np.sum(each, axis=0) for each in zip(*parts)])

    @cached_property
    def fit_hessian(self) -> np.ndarray:
        """The Hessian without the determinants' curvature in the smoothing parameters."""
        return self.context.gathered(self._fit_hessian())

    @cached_property
    def hessian(self) -> np.ndarray:
        return self._hessian()

    def _hessian(self) -> np.ndarray:
        hessian, m = self._fit_hessian(), len(self.weights)
        if self.n_log_sp:
            products = self._determinant.trace_products_among(self.context.gather[:m].sum(axis=1) > 0)
            hessian[:m, :m] -= (products + self._log_det[2]) / 2
            diagonal_of(hessian)[:m] += self._traces / 2
        return self.context.gathered(hessian)

    def measure_weight_derivative(self) -> WeightDerivative:
        expected = self.context.fisher_determinant
        return self.context.passes.weight_derivative(
            self.working.expansion, self._determinant.inverse(), expected
        )
