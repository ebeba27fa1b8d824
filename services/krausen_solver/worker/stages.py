"""A worker's part in a job of stages: it runs tasks and folds outputs. All that it keeps between them is the brief."""

import time
from typing import Any, NoReturn

from google.protobuf.message import Message

from krausen.jobs.kind import StagedJob
from krausen.rpc.solver.codec import decode, encode
from krausen.rpc.solver.messages import Folded, FoldOutputs, Reply, RunStageTask
from krausen_solver.pipe import WorkerEnd

# A task looks this often whether its job was cancelled.
_LOOK_SECONDS = 0.05


def serve_stages(pipe: WorkerEnd, stages: StagedJob[Message]) -> NoReturn:
    brief: Any = None
    looked = 0.0

    def tick() -> None:
        nonlocal looked
        if (now := time.perf_counter()) > looked + _LOOK_SECONDS:
            looked = now
            pipe.check_released()

    while True:
        command = decode(pipe.receive())
        began = time.perf_counter()
        value: bytes | Folded
        match command:
            case RunStageTask(index, fresh):
                brief = brief if fresh is None else decode(fresh)
                value = encode(stages.run(brief, index, tick))
            case FoldOutputs(state, outputs):
                view = stages.fold(state and decode(state), [decode(output) for output in outputs])
                result = None if view.result is None else view.result.SerializeToString()
                value = Folded(encode(view.state), encode(view.brief), view.tasks, view.folded, result)
            case _:
                raise ValueError(f"the command {type(command).__name__} came out of turn")
        pipe.send(encode(Reply(value, time.perf_counter() - began)))
