"""The Butcher tableaux of the adaptive integrators: one explicit and one diagonally implicit embedded Runge-Kutta pair.

In both, the first stage is the step's start and the last is its end ("first same as last"). In Butcher's symbols, the
strictly lower part of A is `weights`, its diagonal is `diagonal`, b is its last row, b-hat is `embedded` and c `nodes`.
"""

from typing import NamedTuple


class Tableau(NamedTuple):
    """An embedded Runge-Kutta pair."""

    # Row i weighs the rates of the stages before stage i.
    weights: tuple[tuple[float, ...], ...]
    # The weight of a stage's own rate, in all stages but the first.
    diagonal: float
    # The result of lower order, which is only compared with.
    embedded: tuple[float, ...]
    # The power of the step with which the difference of the two shrinks.
    error_order: int

    @property
    def nodes(self) -> tuple[float, ...]:
        return (0.0, *(sum(row) + self.diagonal for row in self.weights[1:]))

    @property
    def error_weights(self) -> tuple[float, ...]:
        return tuple(a - b for a, b in zip((*self.weights[-1], self.diagonal), self.embedded, strict=True))


# Dormand and Prince 1980, orders 5 and 4.
DORMAND_PRINCE = Tableau(
    (
        (),
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
        (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
    ),
    0.0,
    (5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40),
    5,
)

# The weights of the last term of its continuous extension, which is of order 4 (Shampine 1986).
DORMAND_PRINCE_DENSE = (
    -12715105075 / 11282082432,
    0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)

# The implicit half of ARK4(3)6L[2]SA by Kennedy and Carpenter 2003: orders 4 and 3, and L-stable.
KENNEDY_CARPENTER = Tableau(
    (
        (),
        (1 / 4,),
        (8611 / 62500, -1743 / 31250),
        (5012029 / 34652500, -654441 / 2922500, 174375 / 388108),
        (15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912),
        (82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211),
    ),
    1 / 4,
    (4586570599 / 29645900160, 0, 178811875 / 945068544, 814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920),
    4,
)
