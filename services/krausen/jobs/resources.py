"""The names that the operator and the clients of a job's Kubernetes resource agree on."""

GROUP = "krausen.dev"
VERSION = "v1alpha1"

# The key of the job's archive in its ConfigMap.
ARCHIVE_KEY = "archive.zip"
# The operator's Service and port for the archives that no ConfigMap holds, as the API server's proxy names them.
RESULTS_SERVICE = "krausen-results:results"
# The API server does not pass on who is asking, so this header has the key from the job's status.
ACCESS_HEADER = "Krausen-Access-Key"
