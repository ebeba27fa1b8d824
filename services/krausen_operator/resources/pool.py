"""The schema of a SolverPool.

kind: SolverPool
spec: {minReplicas: 0, maxReplicas: 4, cooldownSeconds: 300}
"""

from typing import Annotated, Any

from pydantic import WithJsonSchema

from krausen_operator.resources.common import ApiModel, Conditions, Count, rule

Quantity = Annotated[int | str, WithJsonSchema({"x-kubernetes-int-or-string": True})]
# A part of a Pod, which the API server checks once it is in a Deployment.
PodPart = Annotated[dict[str, Any], WithJsonSchema({"type": "object", "x-kubernetes-preserve-unknown-fields": True})]


class Resources(ApiModel):
    requests: dict[str, Quantity] | None = None
    """What each solver is sure to get."""
    limits: dict[str, Quantity] | None = None
    """The most that each solver may use."""


class PodPlacement(ApiModel):
    node_selector: dict[str, str] | None = None
    """As in a Pod."""
    tolerations: list[PodPart] | None = None
    """As in a Pod."""
    affinity: PodPart | None = None
    """As in a Pod."""
    topology_spread_constraints: list[PodPart] | None = None
    """As in a Pod."""
    priority_class_name: str | None = None
    """As in a Pod."""


class PoolSpec(ApiModel):
    model_config = rule("self.minReplicas <= self.maxReplicas", "minReplicas must not be above maxReplicas")

    min_replicas: Count = 0
    """The solvers that are kept even when there is no work."""
    max_replicas: Count
    """The most solvers. It is at least minReplicas."""
    cooldown_seconds: Count = 300
    """How long demand must have been lower before solvers are removed."""
    resources: Resources | None = None
    """The resources of each solver's container."""
    placement: PodPlacement | None = None
    """Where the solvers may run."""


class PoolStatus(ApiModel):
    desired_replicas: int = 0
    """The solvers that the pool asks for."""
    replicas: int = 0
    """The solvers that exist."""
    ready_replicas: int = 0
    """The solvers that are connected to the coordinator."""
    conditions: Conditions | None = None
    """Ready: the pool follows the demand, and has the solvers that it asks for."""
    observed_generation: int | None = None
    """The generation of the spec that this status describes."""
