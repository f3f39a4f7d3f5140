"""Which instruction set the vector kernels use. ``RECURX_ISA`` overrides the choice at import."""

import os

cdef extern from "simd/detect.h":
    int rx_best_level()

_NAMES = ("baseline", "avx2", "avx512")
cdef int _level = rx_best_level()


cdef int level() noexcept nogil:
    return _level


def available():
    """The sets this machine can run, slowest first."""
    return _NAMES[:rx_best_level() + 1]


def active():
    """The set in use."""
    return _NAMES[_level]


def use(name):
    """Switch the whole process to one set."""
    global _level
    if name not in available():
        raise ValueError(
            f"Instruction set {name!r} cannot run here; choose from {', '.join(available())}."
        )
    _level = _NAMES.index(name)


if os.environ.get("RECURX_ISA"):
    use(os.environ["RECURX_ISA"])
