"""The reduced Newton system at the seams: a Riccati recursion over slices, as each slice runs one over its steps.

This is partial condensing (Axehill 2015), with the blocks condensed in parallel as in Nielsen and Axehill (2014).
Each slice sweeps from a guess G (`guess`) at the Hessian beyond its end, and gives Q, q, Λ, Σ and σ: see
`protocol.CondensedSlice`. With P (`hessian`) and p (`gradient`) the true cost-to-go there, going backward,

    D = P - G                           `correction`
    W = I - ΣD                          `coupling`
    end state = W⁻¹Λ'x + W⁻¹(Σp + σ)    `response` and `offset`
    P <- Q + ΛD response
    p <- q + Λ(D offset + p)

A forward pass then gives each seam its state. Any number of slices takes the same step, to rounding.
"""

import math
from typing import NamedTuple

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.transcription.layout import Layout
from krausen.optimize.protocol import CondensedSlice, NewtonGroup, SeamStep

# A guess is too far off when it changes the curvature of some direction by more than this factor: digits would be lost.
_MAX_MISMATCH = 1e4
# How often the slices may sweep for one system, each time from better guesses.
_MAX_SWEEPS = 4


class _SeamLink(NamedTuple):
    """A slice's end state is `response @ start + offset`. Beyond it lies the cost-to-go."""

    response: Floats
    offset: Floats
    hessian: Floats
    gradient: Floats
    correction: Floats


class _SeamChain(NamedTuple):
    """The backward pass: a link for each slice but the last, and the cost-to-go at the horizon's start."""

    links: list[_SeamLink]
    hessian: Floats
    gradient: Floats
    # Whether the whole problem is convex, or None where the guesses were too poor to tell.
    convex: bool | None


class SeamSolver:
    """Solves Newton systems over a group, and remembers the seams' Hessians as guesses for the next."""

    def __init__(self, group: NewtonGroup, layout: Layout) -> None:
        self._group = group
        self._free = slice(len(layout.held), len(layout.passed)) if layout.free else None
        self._zeros = np.zeros(layout.state_count)
        self.guesses: list[Floats] = [np.eye(layout.state_count) for _ in range(group.count - 1)]

    def solve(self, barrier: float, regularisation: float) -> list[SeamStep] | None:
        """The step at the seams, or None when the whole problem needs more regularisation."""
        guesses = self.guesses
        for sweeps_left in reversed(range(_MAX_SWEEPS)):
            parts = self._group.sweep(barrier, regularisation, guesses)
            if not parts[-1].convex:
                return None
            if len(parts) == 1 and (self._free is None or not parts[0].hessian.size):
                return [SeamStep(self._zeros, parts[0].gradient, self._zeros, self._zeros, self._zeros)]
            try:
                # What is not finite is refused below, or by the caller.
                with np.errstate(all="ignore"):
                    chain = _chain(parts, guesses, final=not sweeps_left)
            except np.linalg.LinAlgError:
                return None
            guesses = [link.hessian for link in chain.links]
            if chain.convex is not None:
                break
        state = self._first_state(chain) if chain.convex else None
        if state is None:
            return None
        self.guesses = guesses
        return self._forward(chain, state)

    def _first_state(self, chain: _SeamChain) -> Floats | None:
        """The step of the first state, where only optimised constants move. None if it is not convex in them."""
        if self._free is None:
            return self._zeros
        state = self._zeros.copy()
        hessian = chain.hessian[self._free, self._free]
        gradient = chain.gradient[self._free]
        if not _is_positive_definite(hessian):
            return None
        try:
            # Most often it is the duration alone.
            state[self._free] = -(gradient / hessian[0] if len(hessian) == 1 else np.linalg.solve(hessian, gradient))
        except np.linalg.LinAlgError:
            # Rounding can let a singular matrix pass for a positive definite one.
            return None
        return state

    def _forward(self, chain: _SeamChain, state: Floats) -> list[SeamStep]:
        """The forward pass, from the step of the first state."""
        costate = chain.gradient
        if self._free is not None:
            costate = chain.hessian[:, self._free] @ state[self._free] + costate
        steps = []
        for link in chain.links:
            end = link.response @ state + link.offset
            end_costate = link.hessian @ end + link.gradient
            steps.append(SeamStep(state, costate, end, end_costate, link.correction @ end + link.gradient))
            state = end
            costate = end_costate
        return [*steps, SeamStep(state, costate, self._zeros, self._zeros, self._zeros)]


def _is_positive_definite(matrix: Floats) -> bool:
    if len(matrix) == 1:
        return 0 < matrix.item() < math.inf
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False


def _chain(parts: list[CondensedSlice], guesses: list[Floats], *, final: bool) -> _SeamChain:
    """The backward pass. With `final`, the guesses are taken to be as good as they will get."""
    hessian = parts[-1].hessian
    gradient = parts[-1].gradient
    links: list[_SeamLink] = []
    convex: bool | None = True
    for part, guess in zip(parts[-2::-1], guesses[::-1], strict=True):
        correction = hessian - guess
        coupling = np.eye(len(guess)) - part.compliance @ correction
        if convex:
            convex = _is_convex(part, coupling, final)
            if convex is False:
                break
        solved = np.linalg.solve(
            coupling, np.column_stack([part.transition.T, part.compliance @ gradient + part.drift])
        )
        response = np.asarray(solved[:, :-1], np.float64)
        offset = np.asarray(solved[:, -1], np.float64)
        links.append(_SeamLink(response, offset, hessian.copy(), gradient, correction))
        gradient = part.gradient + part.transition @ (correction @ offset + gradient)
        hessian = part.hessian + part.transition @ correction @ response
        hessian = (hessian + hessian.T) / 2
    return _SeamChain(links[::-1], hessian, gradient, convex)


def _is_convex(part: CondensedSlice, coupling: Floats, final: bool) -> bool | None:
    """Whether a slice is convex under its true end Hessian, or None if that needs a sweep from a better guess.

    The coupling's eigenvalues are the factors by which going from the guess to the truth changes the slice's
    curvature. So if they are all positive, the slice is as convex as it was found to be.
    """
    factors = np.linalg.eigvals(coupling).real
    if part.convex:
        sizes = np.abs(factors)
        if final or (sizes.min() > 1 / _MAX_MISMATCH and sizes.max() < _MAX_MISMATCH):
            return bool(factors.min() > 0)
        return None
    guess_was_close = np.abs(factors - 1).max() < 0.5
    return False if final or guess_was_close else None
