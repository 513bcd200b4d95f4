"""The benchmarks: each module here lists its own in `BENCHMARKS`."""

import importlib
import pkgutil

BENCHMARKS = {
    benchmark.name: benchmark
    for module in pkgutil.iter_modules(__path__)
    for benchmark in importlib.import_module(f"{__name__}.{module.name}").BENCHMARKS
}
