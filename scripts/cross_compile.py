"""Cross-compile the C kernels with zig, and check the aarch64 ones under qemu-user.

Each kernel is compiled as strict C99 for every target and instruction set. The flags refuse what
MSVC lacks (GNU extensions, arrays of variable length). For Windows, where ``long`` has 32 bits,
Cython's output is compiled too, and no 64-bit integer may be narrowed without a cast.
Run it through ``sh scripts/check-package cross``.
"""

import argparse
import subprocess
import sys
import sysconfig
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent
SIMD = ROOT / "src" / "recurx" / "_core" / "simd"
TARGETS = [
    "aarch64-linux-musl",
    "aarch64-linux-gnu.2.28",
    "aarch64-macos",
    "x86_64-linux-musl",
    "x86_64-macos",
    "x86_64-windows-gnu",
]
#: A static program, so qemu needs no libraries of the guest.
EMULATED = "aarch64-linux-musl"
WINDOWS = "x86_64-windows-gnu"
#: Stands in for Windows' pyconfig.h, so that this machine's Python headers can be used.
WINDOWS_PYCONFIG = """
#define Py_PYCONFIG_H
#define HAVE_ERRNO_H 1
#define HAVE_SSIZE_T 1
#define MS_WINDOWS
#define NT_THREADS
#define SIZEOF_INT 4
#define SIZEOF_LONG 4
#define SIZEOF_LONG_LONG 8
#define SIZEOF_SIZE_T 8
#define SIZEOF_VOID_P 8
#define SIZEOF_WCHAR_T 2
#include <sys/types.h>
"""
X86_SETS = {"baseline": "x86_64", "avx2": "x86_64_v3", "avx512": "x86_64_v4"}
PORTABLE = ["-Werror=vla", "-Werror=shorten-64-to-32", "-Werror=shift-count-overflow"]
STRICT = ["-std=c99", "-pedantic-errors", "-Wall", "-Wextra", "-Werror"]
OPTIMISED = ["-O3", "-fno-math-errno", "-fno-trapping-math"]
UNOPTIMISED = ["-O0", "-fno-sanitize=undefined"]


def zig_cc(target: str, *arguments: str | Path) -> None:
    command = [sys.executable, "-m", "ziglang", "cc", "-target", target, "-g0", *PORTABLE]
    subprocess.run([*command, f"-I{SIMD}", *arguments], check=True)


def compile_kernels(target: str, folder: Path, flags: list[str]) -> list[Path]:
    x86 = target.startswith("x86_64")
    dispatch = ["-DRX_X86=1"] if x86 else []
    objects = []
    for name in X86_SETS if x86 else ["baseline"]:
        machine = [*dispatch, f"-DRX_ISA={name}", *([f"-march={X86_SETS[name]}"] if x86 else [])]
        for source in sorted(SIMD.glob("*.c")):
            objects.append(folder / f"{source.stem}-{name}.o")
            zig_cc(target, *STRICT, *flags, *machine, "-c", source, "-o", objects[-1])
    # The check includes every header, and so covers detection and dispatch.
    objects.append(folder / "check.o")
    check = HERE / "check_kernels.c"
    zig_cc(target, *STRICT, *UNOPTIMISED, *dispatch, "-c", check, "-o", objects[-1])
    return objects


def compile_cython_for_windows(folder: Path) -> int:
    """Cython types integer literals as ``long``, so reading the .pyx files would not be enough."""
    subprocess.run([sys.executable, "setup.py", "--version"], cwd=ROOT, check=True)  # cythonizes
    config = folder / "windows_pyconfig.h"
    config.write_text(WINDOWS_PYCONFIG)
    headers = ["-include", config, "-isystem", sysconfig.get_path("include"), f"-I{SIMD.parent}"]
    modules = sorted(ROOT.glob("src/recurx/*/*.pyx"))
    for module in modules:
        source = ROOT / "build" / "cython" / module.relative_to(ROOT).with_suffix(".c")
        product = folder / f"{module.stem}.o"
        zig_cc(WINDOWS, *UNOPTIMISED, *headers, "-DRX_X86=1", "-c", source, "-o", product)
    return len(modules)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the products go")
    parser.add_argument("--target", choices=TARGETS, action="append", help="default: all")
    parser.add_argument("--quick", action="store_true", help="optimise only the code that is run")
    options = parser.parse_args()
    for target in options.target or TARGETS:
        folder = options.folder / target
        folder.mkdir(parents=True, exist_ok=True)
        flags = UNOPTIMISED if options.quick and target != EMULATED else OPTIMISED
        objects = compile_kernels(target, folder, flags)
        print(f"{target}: compiled {len(objects)} objects", flush=True)
        if target == WINDOWS:
            print(f"{target}: compiled {compile_cython_for_windows(folder)} Cython modules")
        if target == EMULATED:
            zig_cc(target, "-O2", *objects, "-o", folder / "check")
            subprocess.run(["qemu-aarch64", folder / "check"], check=True)


if __name__ == "__main__":
    main()
