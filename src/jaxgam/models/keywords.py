"""The options that public functions pass on: as types for editors, and as signatures for `help`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypedDict, TypeVar, get_args

from numpy.typing import ArrayLike

from jaxgam.annotations import (
    Context,
    Contrasts,
    Control,
    Data,
    FamilyLike,
    Knots,
    Labels,
    NewData,
    ParaPen,
    PerRow,
)

if TYPE_CHECKING:
    from jax import Device
    from jax.sharding import Mesh

    from jaxgam.correlation import Correlation

F = TypeVar("F", bound=Callable[..., object])


def lists_options(*takers: Callable[..., object]) -> Callable[[F], F]:
    """Spell out a function's `**options: Unpack[...]` in its signature, with the defaults of the `takers`."""

    def spell_out(function: F) -> F:
        *own, rest = inspect.signature(function).parameters.values()
        known = {p.name: p for taker in takers[::-1] for p in inspect.signature(taker).parameters.values()}
        more = [
            known[name].replace(kind=rest.KEYWORD_ONLY)
            for name in get_args(rest.annotation)[0].__annotations__
        ]
        vars(function)["__signature__"] = inspect.Signature(
            [p.replace(annotation=p.empty) for p in own + more]
        )
        return function

    return spell_out


class NoOptions(TypedDict):
    pass


class _Quiet(TypedDict, total=False):
    contrasts: Contrasts
    context: Context
    missing: str
    execution_path: str
    device: "Device | str | None"
    mesh: "Mesh | None"
    control: Control


class ModelOptions(_Quiet, total=False):
    progress: bool | str


class _Parts(TypedDict, total=False):
    ziformula: str | None
    dispformula: str | None


class PartedOptions(ModelOptions, _Parts):
    pass


class _Smoothing(TypedDict, total=False):
    sp: ArrayLike | None
    select: bool
    gamma: float
    knots: Knots
    drop_intercept: bool | Sequence[bool] | None
    paraPen: ParaPen
    H: ArrayLike | None
    min_sp: ArrayLike | None
    in_out: Mapping[str, ArrayLike] | None
    optimizer: str


class _OfMeans(_Smoothing, total=False):
    scale: float | None
    nei: Mapping[str, ArrayLike] | None


class _Blocks(TypedDict, total=False):
    chunk_size: int | str | None
    workers: int | None
    timeout: float


class GAMOptions(_OfMeans, _Parts, ModelOptions):
    pass


class ManyOptions(_OfMeans, _Quiet):
    pass


class QuantileOptions(_Blocks, _Smoothing, ModelOptions, total=False):
    discrete: bool | int


class BAMOptions(QuantileOptions, GAMOptions, total=False):
    rho: float
    ar_start: PerRow


class LinearOptions(ModelOptions, total=False):
    solver: str
    force: bool


class GLMOptions(LinearOptions, _Parts):
    pass


class MixedOptions(_Blocks, ModelOptions, total=False):
    knots: Knots


class GLMEROptions(MixedOptions, _Parts):
    pass


class GAMMOptions(ModelOptions, total=False):
    random: str | Mapping[str, str] | None
    correlation: "str | Correlation | None"
    knots: Knots


class RefitOptions(BAMOptions, LinearOptions, GAMMOptions, total=False):
    family: FamilyLike
    method: str
    weights: PerRow
    offset: PerRow
    nAGQ: int
    use_hessian: bool


class _Selection(TypedDict, total=False):
    offset: PerRow
    terms: Labels
    exclude: Labels
    varying: str
    unconditional: bool


class PredictOptions(_Selection, total=False):
    allow_new_levels: bool


class SurvivalOptions(_Selection, total=False):
    level: float


class _Band(TypedDict, total=False):
    n: int
    level: float
    unconditional: bool


class ProfileOptions(_Band, total=False):
    part: str | None
    over: "str | Data"
    weights: PerRow
    exclude: Labels
    varying: str


class _Curve(_Band, total=False):
    newdata: NewData
    simultaneous: bool
    seed: int


class DifferenceOptions(_Curve, total=False):
    group_means: bool


class DerivativeOptions(_Curve, total=False):
    order: int
    wrt: str | None


class LagOptions(TypedDict, total=False):
    lags: int
    groups: str | None
    level: float
