"""The versions of the package and of what it runs on."""

import platform
import sys

__version__ = "0.1.0"


def library_versions() -> dict[str, str]:
    """The versions of Python and of the loaded libraries that can change a run's numbers."""
    versions = {"hpc_hybrid": __version__, "python": platform.python_version()}
    for name in ("numpy", "scipy", "numba", "llvmlite", "h5py", "mpi4py", "petsc4py"):
        if name in sys.modules:
            versions[name] = sys.modules[name].__version__
    if "h5py" in sys.modules:
        versions["hdf5"] = sys.modules["h5py"].version.hdf5_version
    if "mpi4py.MPI" in sys.modules:
        name, numbers = sys.modules["mpi4py.MPI"].get_vendor()
        versions["mpi"] = f"{name} {'.'.join(map(str, numbers))}"
    return versions
