"""The kind of processor that this process computes on. Another kind may give other bits."""

from __future__ import annotations

import platform
from functools import cache

import numpy as np


@cache
def this_processor() -> str:
    """Describe the processor by its architecture, NumPy's SIMD instructions, and the kernel of NumPy's BLAS.

    The model's name is left out, since models that agree in all that give the same bits.
    """
    from threadpoolctl import threadpool_info

    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {})
    instructions = extensions.get("found") or extensions.get("baseline", [])
    processor = " ".join([platform.machine(), *instructions])
    libraries = [library for library in threadpool_info() if library["user_api"] == "blas"]
    if not libraries:  # such as Apple's, which has no choice of kernels
        return processor
    blas = min(libraries, key=lambda library: "numpy" not in library["filepath"])  # SciPy's wheel has one of its own
    return f"{processor}, {blas['internal_api']} {blas.get('architecture') or ''}".rstrip()
