"""How a service in a Pod checks the certificate of Kubernetes' API server."""

import ssl
from pathlib import Path


def cluster_trust(authority: Path) -> ssl.SSLContext:
    """A TLS context that trusts only the cluster's CA, and checks the server's chain, dates and host name.

    Python 3.13 also demands all that RFC 5280 asks of a certificate's form. Older managed clusters have no key
    identifiers in theirs and cannot replace them, so that demand is dropped.
    """
    context = ssl.create_default_context(cafile=authority)
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
