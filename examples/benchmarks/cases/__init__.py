"""The benchmarks, in the order of the figures page."""

from . import cold, growth, okayama, prediction, pressure, storage, streams, warm

BENCHMARKS = {
    benchmark.name: benchmark
    for module in (pressure, okayama, warm, cold, streams, growth, storage, prediction)
    for benchmark in module.BENCHMARKS
}
