"""Write the catalogue of the kernels that the exercises of `sparselsq compile` call.

Run it after a change to the arguments of a kernel, or to the kernels that a problem needs.
"""

import pkgutil
import warnings
from importlib import import_module
from unittest import mock

from sparselsq import kernels
from sparselsq.cli.warm_up import exercises
from sparselsq.kernels.compiler import cache
from sparselsq.kernels.compiler.dispatchers import Kernel
from sparselsq.kernels.interpreter import allowance
from sparselsq.support import parallel
from sparselsq.support.compiling import catalogue


def main() -> None:
    allowance.seconds = 0
    cache.on_miss.clear()  # the old catalogue must not decide what is compiled
    jobs, paragraphs = [], []
    compile_kernel = Kernel.compile

    def record(kernel: Kernel, signature: tuple) -> object:
        jobs.append(catalogue.Job.of(kernel, signature))
        return compile_kernel(kernel, signature)

    # numba calls `compile` for the first call with each signature. Some calls need several threads.
    with mock.patch.object(Kernel, "compile", record), parallel.cores(2), warnings.catch_warnings(action="ignore"):
        for name, exercise in exercises().items():
            exercise()
            if jobs:
                paragraphs.append("\n".join([f"# {name}", *map(" ".join, dict.fromkeys(jobs))]))
            jobs.clear()
    catalogue.PATH.write_text("\n\n".join(paragraphs) + "\n")
    print("No exercise reaches:", *unreached() or ["-"])


def unreached() -> list[str]:
    """The kernels that are not in the catalogue, and that no other kernel names."""
    modules = [import_module(found.name) for found in pkgutil.walk_packages(kernels.__path__, f"{kernels.__name__}.")]
    every = {value for module in modules for value in vars(module).values() if isinstance(value, Kernel)}
    named = {name for kernel in every for name in kernel.py_func.__code__.co_names}
    return sorted(kernel.__name__ for kernel in every if not kernel.overloads and kernel.__name__ not in named)


if __name__ == "__main__":
    main()
