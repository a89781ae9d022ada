"""Compile every .pyx file under pede/, with OpenMP if the compiler has it.

A module names its C files in a `# distutils: sources = csrc/...` line, and one without a hot loop asks for
`# distutils: extra_compile_args = -O1`, which compiles in half the time.
"""

import os
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

# No -march=native and no -ffast-math: clusters mix CPUs, and the fit relies on NaN.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-strict-aliasing"]
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "initializedcheck": False,
    "auto_pickle": False,
}
# Cython's memoryview code is larger than most of our modules, so it is compiled once and not into each
SHARED = "pede._cython"
JOBS = min(os.cpu_count() or 1, 16)


class BuildWithOpenMP(build_ext):
    def has_openmp(self):
        if os.environ.get("PEDE_NO_OPENMP"):
            return False
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text("#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n")
            try:
                objects = self.compiler.compile([str(source)], output_dir=folder, extra_postargs=["-fopenmp"])
                self.compiler.link_executable(objects, "probe", output_dir=folder, extra_postargs=["-fopenmp"])
            except (CompileError, LinkError):
                return False
        return True

    def build_extensions(self):
        openmp = ["-fopenmp"] if self.has_openmp() else []
        added = os.environ.get("PEDE_CFLAGS", "").split()
        for extension in self.extensions:
            extension.extra_compile_args = FLAGS + extension.extra_compile_args + openmp + added
            extension.extra_link_args = openmp
        self.parallel = self.parallel or JOBS
        super().build_extensions()


def extensions():
    headers = sorted(map(str, Path("csrc").glob("*.h")))
    ours = [
        Extension(".".join(path.with_suffix("").parts), [str(path)], include_dirs=["csrc"], depends=headers)
        for path in sorted(Path("pede").rglob("*.pyx"))
    ]
    return [*ours, Extension(SHARED, [SHARED.replace(".", "/") + ".c"], extra_compile_args=["-O1"])]


if __name__ == "__main__":  # the processes that run Cython may import this file
    setup(
        ext_modules=cythonize(
            extensions(),
            build_dir="build/cython",
            compiler_directives=DIRECTIVES,
            shared_utility_qualified_name=SHARED,
            nthreads=JOBS,
        ),
        cmdclass={"build_ext": BuildWithOpenMP},
    )
