"""The run so far: a *node* for each time of an update or a sample, with what was measured and concluded there."""

from dataclasses import dataclass, field
from typing import NamedTuple

from krausen.base.typing import Floats
from krausen.estimate.state.innovations import InnovationStats
from krausen.estimate.state.process_model import Rows

# A name and its value.
NamedValue = tuple[str, float]


class NodeEvidence(NamedTuple):
    """What a node brings to a fit: the readings that passed the gate, and the process noise before it."""

    rows: Rows
    values: Floats
    sigmas: Floats
    # A root of the covariance that the interval before it adds. Its columns are the parameters' drift, the states'
    # process noise, and then an inflation for each name that the model keeps getting wrong.
    noise: Floats
    # The model could not be integrated over that interval, so the states were held.
    held: bool = False
    # The model was found to be wrong here, and the parameters' variance was raised again.
    upset: bool = False


class Posterior(NamedTuple):
    """The distribution of the point, given all that was sampled up to a node's time."""

    mean: Floats
    root: Floats
    evidence: NodeEvidence
    innovation_stats: dict[str, InnovationStats]
    # With the reason for each.
    rejected: dict[NamedValue, str]
    warnings: tuple[str, ...] = ()


@dataclass(eq=False)
class TimeNode:
    """One time. Its posterior follows from the nodes up to it alone, so the order of arrival cannot matter."""

    time: float
    # Sorted.
    readings: list[NamedValue] = field(default_factory=list)
    refitted: bool = False
    # What the caller has been told, so that working the posterior out again does not repeat it.
    reported: list[NamedValue] = field(default_factory=list)
    warned: bool = False
    # None until it is worked out.
    posterior: Posterior | None = None

    @property
    def known(self) -> Posterior:
        assert self.posterior is not None
        return self.posterior
