"""One script for each claim in the docs. Run them from the checkout: python -m benchmarks.NAME"""

import os

# These make OpenBLAS fall back on slow kernels, which would handicap the peers.
os.environ.pop("OPENBLAS_CORETYPE", None)
os.environ.pop("OPENBLAS_L2_SIZE", None)
