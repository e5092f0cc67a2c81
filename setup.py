"""Builds the C kernels. All else about the package is in pyproject.toml."""

import sys
import sysconfig
import zlib
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = Path("optpc/linalg/native")
# By this optpc/linalg/kernels.py knows a build that is older than its sources.
CHECKSUM = zlib.crc32(b"".join(path.read_bytes() for path in sorted(SOURCES.glob("[!.]*.[ch]"))))
# The stable ABI has the buffer protocol from 3.11 on, and does not exist without the GIL.
STABLE_ABI = (
    sys.implementation.name == "cpython"
    and sys.version_info >= (3, 11)
    and not sysconfig.get_config_var("Py_GIL_DISABLED")
)


class BuildKernels(build_ext):
    def run(self):
        # Python prefers a build for its own version, so an old one would hide the new.
        for extension in self.extensions:
            path = Path(self.get_ext_fullpath(extension.name))
            if extension.py_limited_api:
                old = path.name.partition(".")[0] + sysconfig.get_config_var("EXT_SUFFIX")
                path.with_name(old).unlink(missing_ok=True)
        super().run()


kernels = Extension(
    "optpc.linalg._native",
    sources=sorted(path.as_posix() for path in SOURCES.glob("*.c")),
    depends=sorted(path.as_posix() for path in SOURCES.glob("*.h")),
    extra_compile_args=[
        *("-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-falign-loops=32"),
        "-Wno-psabi",
    ],
    define_macros=[("CHECKSUM", f'"{CHECKSUM}"'), *[("Py_LIMITED_API", "0x030B0000")] * STABLE_ABI],
    py_limited_api=STABLE_ABI,
    # Without a C compiler the install succeeds, and NumPy does the kernels' work.
    optional=True,
)
setup(
    ext_modules=[kernels],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if STABLE_ABI else {},
)
