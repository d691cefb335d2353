"""Which processor path the kernels take."""

import os

from streamclust.errors import InputError


cdef extern from "simd.h":
    bint sc_avx2_usable()


def paths():
    """The paths that this processor can run, the fastest last."""
    return ("portable", "avx2") if sc_avx2_usable() else ("portable",)


def path():
    """The path that a new kernel takes: STREAMCLUST_KERNEL, or else the fastest."""
    wanted = os.environ.get("STREAMCLUST_KERNEL") or "auto"
    if wanted == "auto":
        return max(paths(), key=paths().index)
    if wanted not in paths():
        raise InputError(
            f"STREAMCLUST_KERNEL is {wanted!r}, but this processor and build can run only "
            f"{' or '.join(paths())}. Set it to one of those, or to auto."
        )
    return wanted
