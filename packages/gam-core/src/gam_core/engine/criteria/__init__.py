"""The criteria for smoothing parameters, by the names of `gam_core.engine.methods`."""

from gam_core.engine.criteria.marginal import MarginalWorking
from gam_core.engine.criteria.pearson import PearsonWorking
from gam_core.engine.criteria.prediction_error import PredictionErrorWorking
from gam_core.engine.criteria.working import Working

WORKING_MODELS: dict[str, type[Working]] = {
    "REML": MarginalWorking,
    "ML": MarginalWorking,
    "fREML": MarginalWorking,
    "GCV": PredictionErrorWorking,
    "UBRE": PredictionErrorWorking,
    "GACV": PredictionErrorWorking,
    "P-REML": PearsonWorking,
    "P-ML": PearsonWorking,
}
