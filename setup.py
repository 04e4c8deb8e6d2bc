"""Finds the packages and compiles the CPU kernels. Everything else is in setup.cfg."""

import os
import platform
import runpy
from pathlib import Path

from setuptools import Extension, find_namespace_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

ROOT = Path(__file__).absolute().parent
SOURCES = runpy.run_path(str(ROOT / "concord_torch/_kernels/compiled/sources.py"))
ABI_NUMBER = str(SOURCES["abi_number"](ROOT / "csrc_cpu"))

# One library for each instruction set; the best that the processor runs is picked on first use.
VARIANTS = ["baseline", *(["avx2"] if platform.machine().lower() in ("x86_64", "amd64") else [])]

GNU = {
    "always": [
        *("-std=c++17", "-O3", "-g0"),
        *("-fno-math-errno", "-fno-trapping-math", "-fvisibility=hidden"),
    ],
    "avx2": ["-mavx2", "-mfma"],
    "threads": ["-fopenmp"],
    "no threads": ["-fopenmp-simd"],
    "link with threads": ["-fopenmp"],
}
FLAGS = {
    "msvc": {
        "always": ["/std:c++17", "/O2", "/EHsc"],
        "avx2": ["/arch:AVX2"],
        "threads": ["/openmp:llvm", "/openmp:experimental"],
    },
    # On Windows, GCC does not align the stack for AVX, and ctypes would not find its libraries.
    "mingw32": {
        **GNU,
        "avx2": [*GNU["avx2"], "-Wa,-muse-unaligned-vector-move"],
        "link": ["-static"],
    },
}


class BuildKernels(build_ext):
    """Builds with OpenMP where the compiler has it, and without threads elsewhere."""

    def build_extensions(self) -> None:
        self.parallel = None  # the variants share their object file
        super().build_extensions()

    def build_extension(self, ext: Extension) -> None:
        # setuptools compares only file times, which can miss a change of the sources.
        stamp = Path(self.build_temp, f"{ext.name}.abi")
        if not stamp.exists() or stamp.read_text() != ABI_NUMBER:
            Path(self.get_ext_fullpath(ext.name)).unlink(missing_ok=True)
        try:
            self._build(ext, "threads")
        except CCompilerError:
            self._build(ext, "no threads")
        stamp.parent.mkdir(parents=True, exist_ok=True)
        stamp.write_text(ABI_NUMBER)

    def get_ext_filename(self, fullname: str) -> str:
        """The name has no Python version, because ctypes loads the library."""
        return os.path.join(*fullname.split(".")) + (".dll" if os.name == "nt" else ".so")

    def get_libraries(self, ext: Extension) -> list[str]:
        return []  # on Windows it would be linked to one version of Python

    def get_export_symbols(self, ext: Extension) -> list[str]:
        return []  # it is a plain library, without the PyInit that Windows would be told to export

    def _build(self, ext: Extension, threads: str) -> None:
        flags = FLAGS.get(self.compiler.compiler_type, GNU)
        variant = ext.name.rpartition("_")[2]
        ext.extra_compile_args = [
            *flags["always"],
            *flags.get(variant, []),
            *flags.get(threads, []),
        ]
        ext.extra_link_args = [*flags.get("link", []), *flags.get(f"link with {threads}", [])]
        super().build_extension(ext)


def commands() -> dict[str, type]:
    try:
        from setuptools.command.bdist_wheel import bdist_wheel
    except ImportError:  # before setuptools 70.1; the wheel is then for one Python version
        return {"build_ext": BuildKernels}

    class WheelForAnyPython(bdist_wheel):
        def get_tag(self) -> tuple[str, str, str]:
            return "py3", "none", super().get_tag()[2]

    return {"build_ext": BuildKernels, "bdist_wheel": WheelForAnyPython}


setup(
    packages=[
        *find_namespace_packages(include=["concord_torch*"], exclude=["*.__pycache__"]),
        "concord_torch.csrc_cpu",
        "concord_torch.csrc_cuda",
    ],
    cmdclass=commands(),
    ext_modules=[
        Extension(
            f"concord_torch._kernels.compiled._cpu_{name}",
            sources=["csrc_cpu/library.cpp"],
            depends=sorted(str(header) for header in Path("csrc_cpu").rglob("*.h")),
            define_macros=[("CONCORD_ABI_NUMBER", ABI_NUMBER)],
            language="c++",
            optional=True,
        )
        for name in VARIANTS
    ],
)
