"""Settings for the whole suite and for the processes that it starts."""

import os

# Test processes share the cores, and spinning BLAS threads would only slow one another down.
# This file is loaded before NumPy, which reads these once.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")

os.environ["MPLBACKEND"] = "agg"  # no test opens a window
