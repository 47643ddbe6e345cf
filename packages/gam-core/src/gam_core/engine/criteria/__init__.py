"""The criteria for smoothing parameters, by the names of `gam_core.engine.methods`.

Begin at `working`, which they all build on. `marginal` is REML and ML, with `covariance` for its derivatives
in the parameters of random terms. `prediction_error` is GCV and UBRE.
"""

from gam_core.engine.criteria.marginal import MarginalModel
from gam_core.engine.criteria.pearson import PearsonModel
from gam_core.engine.criteria.prediction_error import PredictionErrorModel
from gam_core.engine.criteria.working import WorkingModel

WORKING_MODELS: dict[str, type[WorkingModel]] = {
    "REML": MarginalModel,
    "ML": MarginalModel,
    "fREML": MarginalModel,
    "GCV": PredictionErrorModel,
    "UBRE": PredictionErrorModel,
    "GACV": PredictionErrorModel,
    "P-REML": PearsonModel,
    "P-ML": PearsonModel,
}
