"""Builds each ext/*/NAME.pyx as streamclust._ext.NAME. All else is in pyproject.toml."""

import os
import shutil
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# No -march: vector code is chosen at run time. No fused multiply-add: it would round
# differently from one processor to the next, and so break ties differently.
FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno"]
FLAGS += os.environ.get("STREAMCLUST_CFLAGS", "").split()

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "initializedcheck": False,
}

# Cython finds a .pxd by its module's dotted name, so it works on a copy laid out that way.
STAGE = Path("build/cython")
staged = STAGE / "streamclust/_ext"
for folder in filter(Path.is_dir, Path("ext").iterdir()):
    shutil.copytree(folder, staged, dirs_exist_ok=True)
for package in (staged, staged.parent):
    (package / "__init__.py").touch()

extensions = [
    Extension(
        f"streamclust._ext.{source.stem}",
        [str(staged / source.name)],
        extra_compile_args=FLAGS,
    )
    for source in sorted(Path("ext").glob("*/*.pyx"))
]

setup(
    ext_modules=cythonize(extensions, include_path=[str(STAGE)], compiler_directives=DIRECTIVES),
    options={"build_ext": {"parallel": True}},
)
