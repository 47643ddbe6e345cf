"""What leaving out each row would do to a linear model (Belsley, Kuh and Welsch 1980; Williams 1987)."""

import numpy as np
import pandas as pd

from jaxgam.fitted.fit import Fit
from jaxgam.inference.residuals import leverage


def influence(fit: Fit) -> pd.DataFrame:
    (term, own), family, theta = fit.parametric[0], fit.family, fit.estimate.theta
    V, p, df = fit.posterior.inverse_block(own, term.n_coef), fit.edf_total, fit.residual_df
    deviance, errors = fit.estimate.totals.deviance, np.sqrt((term.to_user @ V @ term.to_user.T).diagonal())
    parts = []
    for block, eta in fit.fitted_blocks():
        with np.errstate(all="ignore"):
            hat = leverage(fit, block, eta)
            spare = np.where(hat < 1 - 1e-10, 1 - hat, np.nan)
            e, pearson = (family.residuals(block.obs, eta, theta, kind) for kind in ("deviance", "pearson"))
            sigma = np.sqrt((deviance - e * e / spare) / (df - 1))
            root = np.sqrt(family.expected_information(block.obs, eta, theta)[0, 0])
            moves = (term.matrix(block.frame, block.n) @ V @ term.to_user.T) * (root * e / (spare * sigma))[
                :, None
            ]
            deleted = np.sign(e) * np.sqrt(e * e + hat * pearson**2 / spare)
            columns = {
                ".hat": hat,
                ".sigma": sigma,
                ".student_resid": deleted if fit.scale_known else deleted / sigma,
                ".dffits": e * np.sqrt(hat) / (sigma * spare),
                ".covratio": (sigma**2 * df / deviance) ** p / spare,
                ".cooksd": (pearson / spare) ** 2 * hat / (fit.scale * p),
            }
        dfbetas = {f".dfbetas.{name}": values for name, values in zip(term.kept_names, (moves / errors).T)}
        parts.append(pd.DataFrame(columns | dfbetas))
    return pd.concat(parts, ignore_index=True)
