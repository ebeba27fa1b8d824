"""The release's Deployments and Pods, as the operator sees them: the coordinator's, the solvers' and its own."""

from krausen_operator.kube.client import DEPLOYMENTS, EVENTS, PODS, Json, KubeClient
from krausen_operator.kube.informer import Informer
from krausen_operator.kube.pod_faults import PodFault, find_fault, is_terminating

OURS = "app.kubernetes.io/name=krausen"
COMPONENT_LABEL = "app.kubernetes.io/component"


class Workloads:
    """It has the informers that it reads, which the manager starts."""

    def __init__(self, kube: KubeClient) -> None:
        self.deployments = Informer(kube, DEPLOYMENTS, labelSelector=OURS)
        self.pods = Informer(kube, PODS, labelSelector=OURS)
        self.warnings = Informer(kube, EVENTS, fieldSelector="type=Warning,involvedObject.kind=Pod")
        self.informers = (self.deployments, self.pods, self.warnings)

    def pods_with(self, label: str, value: str) -> list[Json]:
        """Without those that are terminating."""
        living = (pod for pod in self.pods.items() if not is_terminating(pod))
        return [pod for pod in living if pod["metadata"].get("labels", {}).get(label) == value]

    def fault_of(self, component: str) -> PodFault | None:
        """Of the coordinator or the operator."""
        deployment = self.deployments.get(f"krausen-{component}") or {}
        if deployment.get("spec", {}).get("replicas") == 0:
            return PodFault("Failing", "Its Deployment is scaled to 0.")
        return find_fault(deployment, self.pods_with(COMPONENT_LABEL, component), self.warnings.items())
