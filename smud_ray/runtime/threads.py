"""Caps the threads of numerical libraries."""

import sys
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController


def limit_threads(count: int) -> AbstractContextManager[Any]:
    limiter: AbstractContextManager[Any] = _libraries(len(sys.modules)).limit(limits=count)
    return limiter


@lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """The loaded numerical libraries. The search is slow, so it is redone only after an import."""
    return ThreadpoolController()
