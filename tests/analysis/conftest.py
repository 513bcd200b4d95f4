"""Its presence puts this folder on the import path, so that the tests below can share trace_samples."""
