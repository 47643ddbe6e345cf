"""The derivatives that a family or a link does not give in closed form.

Code that is written with `gam_core.namespace` is differentiated symbolically and runs on NumPy, with no
compiler to wait for. Any other code, and everything on a device, is left to JAX.
"""

import os
import sys
from typing import Any, Protocol

from gam_core.derivatives import on_numpy
from gam_core.errors import InputError

_inherited_jax = False


class Named(Protocol):
    @property
    def name(self) -> str: ...


def derive(name: str, owner: Named, *arguments: object) -> Any:
    """What both `on_numpy` and `with_jax` compute under that name, for a family or a link."""
    try:
        return getattr(on_numpy, name)(owner, *arguments)
    except on_numpy.Untraceable:
        require_jax(f"The {owner.name} {'family' if hasattr(owner, 'links') else 'link'}")
    from gam_core.derivatives import with_jax

    return getattr(with_jax, name)(owner, *arguments)


def require_jax(user: str) -> None:
    """Refuse where JAX would wait for ever: in a process that was forked after JAX started its threads."""
    if _inherited_jax:
        raise InputError(
            f"{user} needs JAX, which cannot run in a process that was forked after JAX had started. "
            "Make the pool with multiprocessing.get_context('spawn'), or use joblib."
        )


def _note_fork() -> None:
    global _inherited_jax
    _inherited_jax = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
