"""The errors that Krausen raises on purpose."""

# It ends the origin of an SBML model's problem, whose text the user has not seen.
AS_IMPORTED = " (as imported)"


class KrausenError(Exception):
    """Base of every error whose message is meant for a person."""


class InputError(KrausenError, ValueError):
    """A file, a value or an option cannot be used. The message names the cause and the remedy."""

    def __init__(self, reason: str, *, origin: str | None = None, line: int | None = None) -> None:
        place = ":".join(str(part) for part in (origin, line) if part is not None)
        super().__init__(f"{place}: {reason}" if place else reason)
        self.reason = reason
        self.origin = origin
        self.line = line
