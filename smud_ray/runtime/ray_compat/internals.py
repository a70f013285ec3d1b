"""The way to Ray's private names, any of which a release of Ray may drop."""

import pkgutil
from typing import Any

import ray

from smud_ray.errors import RunError

# The releases of Ray on which the tests pass.
TESTED = "2.61"


def internal(name: str) -> Any:
    """What a dotted name such as `ray._private.node.Node` stands for."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        raise unsupported(f"it has no {name}") from None


def replace_internal(name: str, value: Any) -> Any:
    """Set one of Ray's private names, and return its old value."""
    owner, _, attribute = name.rpartition(".")
    before = internal(name)
    setattr(internal(owner), attribute, value)
    return before


def unsupported(reason: str) -> RunError:
    return RunError(
        f"This smud-ray cannot use Ray {ray.__version__}: {reason}. It works with Ray {TESTED}. "
        f"Run pip install 'ray[default]=={TESTED}.*', on a cluster on every node, or upgrade "
        "smud-ray. The address inline needs no Ray."
    )
