"""A saved model, as the class that wrote it."""

from dataclasses import replace
from typing import Any

from gam_core import InputError, warn
from jaxgam.annotations import Context, Location
from jaxgam.models.bam import BAM
from jaxgam.models.gam import GAM
from jaxgam.models.gamm import GAMM
from jaxgam.models.linear import LinearModel
from jaxgam.models.mixed import MixedModel
from jaxgam.models.model import Model
from jaxgam.models.quantiles import OTHERS, with_others
from jaxgam.models.scam import SCAM
from jaxgam.storage.codec import saveable_class
from jaxgam.storage.model_file import read_model

CLASSES = {cls._saved_as: cls for cls in (GAM, BAM, SCAM, LinearModel, MixedModel, GAMM)}


def load(path: Location, *, context: Context = None) -> "Model | Any":
    """Open a model that `save` wrote, in this release or any earlier one.

    Parameters
    ----------
    path : str or path
        The file.
    context : dict, optional
        `{name: function}` for any function of your own that the formula calls, as those are not saved.

    Returns
    -------
    Model or Quantiles
        An object of the class that was saved. For a type checker, narrow it with `isinstance`.

    Raises
    ------
    InputError
        If the file is missing, damaged or from a newer release, or needs a plugin that is not
        installed.

    Examples
    --------
    >>> jaxgam.gam("y ~ s(x)", jaxgam.example_data()).save("model.gam")
    >>> jaxgam.load("model.gam")
    <GAM y ~ s(x); gaussian; 300 rows>
    """
    kind, options, fit = read_model(path)
    cls = CLASSES.get(kind) or saveable_class(kind)
    if not issubclass(cls, Model):
        raise InputError(f"{path} is not a jaxgam model, or it is damaged (it holds a {kind}).")
    if context is not None:
        options, fit = (
            {**options, "context": context},
            replace(fit, variables=fit.variables.with_context(context)),
        )
    if fit.outdated:
        warn(fit.outdated)
    model = object.__new__(cls)
    vars(model).update(options, _result=fit)
    return with_others(model) if OTHERS in options and isinstance(model, GAM) else model
