"""Compilation of the hot loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from vasopipe.digest import code_version

Function = TypeVar("Function", bound=Callable[..., Any])

# Every fast-math licence except those that assume away NaN and infinity: NaN marks missing voxels.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def kernel(function: Function) -> Function:
    """Compile `function` so that it releases the GIL, and keep the machine code on disk.

    Numba stores the code beside the source, else in the user's cache folder (or in
    NUMBA_CACHE_DIR). Where none is writable the function is compiled anew in each process.
    """
    # Numba names the stored code after the function, and watches only that one's own file. But the
    # kernels and constants that it takes from other files are compiled into it.
    function.__qualname__ += f"_{code_version()}"
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**options)(function))
