"""Build the extensions.

Every ``NAME.pyx`` is one extension. Where ``_core/simd/NAME.c`` exists, it is compiled once
per instruction set and linked in; ``simd/dispatch.h`` chooses among the copies at run time.
``RECURX_BOUNDSCHECK=1`` turns Cython's bounds checks on, and ``RECURX_SANITIZE=1`` the sanitizers.
``RECURX_STABLE_ABI=1`` builds for CPython's stable ABI, so that one wheel serves 3.11 and later.
"""

import gc
import os
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CORE = Path("src/recurx/_core")
SIMD = CORE / "simd"
# Cython's memoryview support, compiled once and shared instead of once per extension.
RUNTIME = "recurx._core._runtime"
CHECKED = os.environ.get("RECURX_BOUNDSCHECK") == "1"
SANITIZED = os.environ.get("RECURX_SANITIZE") == "1"
STABLE_ABI = os.environ.get("RECURX_STABLE_ABI") == "1"
BUILD = "build/sanitize" if SANITIZED else "build/checked" if CHECKED else "build"

GCC_FLAGS = {
    "baseline": [],
    "avx2": ["-mavx2", "-mfma"],
    "avx512": ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma", "-mprefer-vector-width=512"],
}
# Without link-time code generation, no AVX code can be inlined into a baseline caller.
MSVC_FLAGS = {"baseline": [], "avx2": ["/arch:AVX2", "/GL-"], "avx512": ["/arch:AVX512", "/GL-"]}
# Neither of the last two changes a value. They let loops with sqrt or a select be vectorised.
GCC_VECTORISE = ["-O3", "-fno-math-errno", "-fno-trapping-math"]
# Python's own flags make signed overflow wrap, which would hide it from UBSan.
GCC_SANITIZE = [
    *("-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"),
    *("-fno-wrapv", "-fno-omit-frame-pointer", "-O1", "-g1"),
]
GCC_LAST = GCC_SANITIZE if SANITIZED else ["-g0"]


def targets_x86_64() -> bool:
    """Whether the build is for x86-64 alone; a universal macOS build gets the baseline only."""
    architectures = os.environ.get("ARCHFLAGS", "").split()[1::2]
    if architectures:
        return architectures == ["x86_64"]
    return sysconfig.get_platform().endswith(("x86_64", "amd64"))


def workload(ext: Extension) -> int:
    """A guess at the time to compile: a kernel's C costs far more per byte than Cython's."""
    return sum(
        os.path.getsize(path) * (500 if Path(path).parent == SIMD else 1)
        for path in {*ext.sources, *ext.depends}
        if path.endswith(".c")
    )


class BuildPerInstructionSet(build_ext):
    def build_extensions(self) -> None:
        # Set here, since an editable install forgets the options given to setup().
        self.parallel = self.parallel or os.cpu_count()
        self.extensions.sort(key=workload, reverse=True)  # so that the cores finish together
        super().build_extensions()

    def build_extension(self, ext: Extension) -> None:
        msvc = self.compiler.compiler_type == "msvc"
        flags = MSVC_FLAGS if msvc else GCC_FLAGS
        names = list(flags) if targets_x86_64() else ["baseline"]
        ext.define_macros = [("RX_X86", "1")] if len(names) > 1 else []
        if STABLE_ABI:
            ext.define_macros.append(("Py_LIMITED_API", "0x030B0000"))
        ext.extra_compile_args = [] if msvc else ["-O1" if CHECKED else "-O2", *GCC_LAST]
        ext.extra_link_args = GCC_SANITIZE if SANITIZED else []
        source = SIMD / f"{ext.name.rpartition('.')[2]}.c"
        if source.exists():
            ext.extra_objects = [
                self.compiler.compile(
                    [str(source)],
                    output_dir=os.path.join(self.build_temp, name),
                    macros=[*ext.define_macros, ("RX_ISA", name)],
                    extra_postargs=flags[name] + ([] if msvc else [*GCC_VECTORISE, *GCC_LAST]),
                )[0]
                for name in names
            ]
        super().build_extension(ext)


extensions = [
    Extension(
        f"recurx.{path.parent.name}.{path.stem}",
        [path.as_posix()],
        include_dirs=[str(CORE)],
        py_limited_api=STABLE_ABI,
        depends=[p.as_posix() for p in (*SIMD.glob("*.h"), *SIMD.glob(f"{path.stem}.c"))],
    )
    for path in sorted(CORE.parent.glob("*/*.pyx"))
]
runtime = Extension(RUNTIME, [(CORE / "_runtime.c").as_posix()], py_limited_api=STABLE_ABI)

gc.set_threshold(100_000)  # by default, Cython spends a third of its time in the collector
setup(
    ext_modules=cythonize(
        [*extensions, runtime],
        shared_utility_qualified_name=RUNTIME,
        build_dir="build/checked" if CHECKED else "build/cython",
        include_path=["src"],
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "binding": False,
            "auto_pickle": False,
        },
    ),
    cmdclass={"build_ext": BuildPerInstructionSet},
    options={
        "bdist_wheel": {"py_limited_api": "cp311"} if STABLE_ABI else {},
        "build": {"build_base": f"{BUILD}/abi3" if STABLE_ABI else BUILD},
    },
)
