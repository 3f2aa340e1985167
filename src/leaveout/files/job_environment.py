"""The variables that every job starts with. They can change its numbers."""

_THREAD_COUNTS = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"]
# The number of threads changes the last bits of a product, and the hash seed the order of a set.
JOB_ENVIRONMENT = dict.fromkeys(_THREAD_COUNTS, "1") | {"PYTHONHASHSEED": "0", "PYTHONUTF8": "1", "MPLBACKEND": "agg"}
