"""The shapes, by R's names and in words."""

from dataclasses import dataclass

from gam_core import SmoothSpec, saveable
from gam_core.errors import suggest


@saveable
@dataclass(frozen=True)
class Shape:
    """The signs of a curve's `slope` and `bend`, or 0 where free. A `positive` curve is above zero."""

    slope: int = 0
    bend: int = 0
    positive: bool = False

    @property
    def free(self) -> bool:
        return self == Shape()


CURVES = {
    "mpi": Shape(1),
    "mpd": Shape(-1),
    "cx": Shape(0, 1),
    "cv": Shape(0, -1),
    "micx": Shape(1, 1),
    "micv": Shape(1, -1),
    "mdcx": Shape(-1, 1),
    "mdcv": Shape(-1, -1),
}

PATTERNS: dict[str, tuple[Shape, ...]] = {
    **{name + suffix: (shape,) for name, shape in CURVES.items() for suffix in ("", "By")},
    "po": (Shape(positive=True),),
    "tedmi": (Shape(1), Shape(1)),
    "tedmd": (Shape(-1), Shape(-1)),
    "tesmi1": (Shape(1), Shape()),
    "tesmd1": (Shape(-1), Shape()),
    "tesmi2": (Shape(), Shape(1)),
    "tesmd2": (Shape(), Shape(-1)),
}
"""A shape for each covariate."""

WORDS = {
    "increasing": Shape(1),
    "decreasing": Shape(-1),
    "convex": Shape(0, 1),
    "concave": Shape(0, -1),
    "positive": Shape(positive=True),
    "free": Shape(),
}


def read_words(spec: SmoothSpec) -> tuple[Shape, ...]:
    """Of one covariate, `shape=` may pair a direction with a bend. Of two, it has a word for each."""
    given = spec.options.get("shape")
    words = list(given) if isinstance(given, tuple | list) else [given]
    for word in words:
        if not isinstance(word, str) or word not in WORDS:
            spec.refuse(f"there is no shape {word!r}. {suggest(str(word), WORDS)}")
    shapes = tuple(WORDS[str(word)] for word in words)
    if len(spec.variables) == 1 and len(shapes) == 2:
        paired = Shape(shapes[0].slope + shapes[1].slope, shapes[0].bend + shapes[1].bend)
        shapes = (paired,) if paired.slope and paired.bend else ()
    elif len(spec.variables) == 2 and len(shapes) == 1:
        shapes *= 2
    if len(shapes) != len(spec.variables) or shapes not in PATTERNS.values():
        spec.refuse(
            "shape must be one word, or a direction and a bend, as in c('increasing', 'concave'). With two "
            "covariates it is one direction for both, or a direction and 'free'."
        )
    return shapes
