"""The coordinator: the gRPC API for jobs and sessions, their store, and the scheduling of their work on solvers.

`server` is the process and `leader` puts its parts together. `tenants` says who calls, `jobs` and `sessions` answer,
`engine` drives the solvers, and `store` is the disk.
"""

import os

# NumPy reads this when it is imported. The seams' matrices are small, and idle threads would spin on solvers' cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
