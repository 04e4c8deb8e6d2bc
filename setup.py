"""Compiles the CPU kernels. Everything else about the package is in setup.cfg."""

import platform
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

FLAGS = ["-std=c++17", "-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fvisibility=hidden"]
# One library for each instruction set; the best that the processor runs is picked on first use.
VARIANTS: dict[str, list[str]] = {"baseline": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    VARIANTS["avx2"] = ["-mavx2", "-mfma"]


class BuildKernels(build_ext):
    """Builds with OpenMP where the compiler has it, and without threads elsewhere."""

    def build_extensions(self) -> None:
        self.parallel = None  # the variants share their object file
        super().build_extensions()

    def build_extension(self, ext: Extension) -> None:
        flags = list(ext.extra_compile_args)
        try:
            ext.extra_compile_args, ext.extra_link_args = [*flags, "-fopenmp"], ["-fopenmp"]
            super().build_extension(ext)
        except CCompilerError:
            ext.extra_compile_args, ext.extra_link_args = [*flags, "-fopenmp-simd"], []
            super().build_extension(ext)


setup(
    cmdclass={"build_ext": BuildKernels},
    ext_modules=[
        Extension(
            f"concord_torch._compiled._cpu_{name}",
            sources=["csrc_cpu/library.cpp"],
            depends=sorted(str(header) for header in Path("csrc_cpu").glob("*.h")),
            extra_compile_args=FLAGS + flags,
            language="c++",
            optional=True,
            py_limited_api=True,
        )
        for name, flags in VARIANTS.items()
    ],
)
