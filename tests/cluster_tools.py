"""Where the Kubernetes programs are. scripts/install-cluster fills the cache."""

import os
import shutil
from pathlib import Path

from tools import missing

_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "krausen-test-cluster/kubernetes/bin"


def cluster_tool(name):
    """The path of helm, kubectl, etcd, kube-apiserver or kube-controller-manager.

    Not from PATH, where a kubectl may be a cloud vendor's wrapper.
    """
    folders = [os.environ.get("KUBEBUILDER_ASSETS"), str(_CACHE)]
    found = shutil.which(name, path=os.pathsep.join(filter(None, folders)))
    return found or missing(f"{name} is not installed: run `make cluster-tools`, or set KUBEBUILDER_ASSETS")
