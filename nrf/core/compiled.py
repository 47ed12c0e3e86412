"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(**options: Any) -> Callable[[Function], Function]:
    """Compile with numba: free of the GIL, and cached on disk where some folder allows it."""

    def decorate(function: Function) -> Function:
        # NumPy's error model drops the test for division by zero, which would stop vectorisation.
        settings = {"nogil": True, "error_model": "numpy", **options}
        try:
            return cast(Function, numba.njit(cache=True, **settings)(function))
        except RuntimeError:  # a read-only install and no home folder
            return cast(Function, numba.njit(**settings)(function))

    return decorate
