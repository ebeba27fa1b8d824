"""A solve's result and its iterations as messages, and back."""

import dataclasses

from krausen.optimize.result import Iteration, Result
from krausen.rpc.messages.mapping import fill, from_message, to_message
from krausen.rpc.v1 import result_pb2

# The fields of a result that grow with the number of steps times the number of variables.
_SERIES = ("states", "costates", "controls", "outputs")


def result_to_message(result: Result) -> result_pb2.Result:
    return to_message(result, result_pb2.Result())


def result_head(result: Result) -> result_pb2.Result:
    """The message of all of a result but its series."""
    return result_to_message(dataclasses.replace(result, states={}, costates={}, controls={}, outputs={}))


def serialized_result(result: Result, head: result_pb2.Result) -> bytes:
    """A whole Result message, from its `result_head`.

    Messages that are joined read as one. So it goes a series at a time, which keeps memory low and lets threads switch.
    """
    parts = [head.SerializeToString()]
    for field in _SERIES:
        for name, values in getattr(result, field).items():
            part = result_pb2.Result()
            fill(getattr(part, field).add(), (name, values))
            parts.append(part.SerializeToString())
    return b"".join(parts)


def result_from_message(message: result_pb2.Result) -> Result:
    return from_message(Result, message)


def iteration_to_message(iteration: Iteration) -> result_pb2.Iteration:
    return to_message(iteration, result_pb2.Iteration())
