"""The modes of the rollout kernel: what `rollout` asks for, and `rollout_kernel` writes code for.

They are apart from both because only the kernel's writer may import CasADi.
"""

from enum import IntEnum

# A step that ends beyond this has failed.
FINITE = 1e100
# A derivative beyond this is the tip of a root, and says nothing about scale.
STEEPEST = 1e30


class RolloutMode(IntEnum):
    """What one walk over the grid does. The kernel compares these by size, so their order matters."""

    # These two write the states: as they come, or clipped to their bounds.
    SIMULATE = 0
    CLIPPED = 1
    # These two leave the states as they are given.
    LAGRANGIAN = 2
    MEASURE_SIZES = 3
