"""A task farm: independent tasks, each given to the next free slot of the lead or of a solver that is idle.

The task of a lost solver goes back to the front of the line. Finished outputs are checkpoints.
"""

import asyncio
import hashlib
from collections import deque
from collections.abc import Callable, Sequence

from krausen.rpc.solver.messages import RunTask
from krausen_coordinator.engine.runners.allocation import Allocation, NewLeadNeeded
from krausen_coordinator.engine.solvers.connection import Slot, SlotLostError

# While tasks wait, look this often for solvers that have become idle.
_LOOK_SECONDS = 0.25


async def run_tasks(
    allocation: Allocation, tasks: Sequence[bytes], on_left: Callable[[int], None] = lambda _: None
) -> list[bytes]:
    """The tasks' outputs, in their order. `on_left` is told several times a second how many have not ended."""
    outputs = {task: await allocation.checkpoints.get(_key(task)) for task in tasks}
    waiting = deque(task for task, output in outputs.items() if output is None)
    running: dict[asyncio.Future[bytes], tuple[Slot, bytes]] = {}
    while waiting or running:
        on_left(len(waiting) + len(running))
        busy = {slot for slot, _ in running.values()}
        free = [slot for slot in allocation.helpers if slot not in busy]
        for slot in free:
            if not waiting or allocation.must_give_back(slot):
                allocation.dismiss(slot)
        if not allocation.lead_can_leave():
            for slot in _free_slots(allocation, busy, len(waiting)):
                task = waiting.popleft()
                running[slot.call(RunTask(task))] = slot, task
        elif not running:
            # The tasks that were under way have ended, so the move repeats none that took long.
            raise NewLeadNeeded

        ended, _ = await asyncio.wait(running, timeout=_LOOK_SECONDS, return_when=asyncio.FIRST_COMPLETED)
        for reply in ended:
            slot, task = running.pop(reply)
            try:
                outputs[task] = reply.result()
            except SlotLostError as loss:
                waiting.appendleft(task)
                await allocation.recover_from(loss)
                allocation.dismiss(slot)
            else:
                allocation.checkpoints.put(_key(task), outputs[task], after=allocation.seconds_until_checkpoints)
    allocation.dismiss(*allocation.helpers)
    return [outputs[task] for task in tasks]


def _free_slots(allocation: Allocation, busy: set[Slot], most: int) -> list[Slot]:
    free = [slot for slot in (allocation.lead, *allocation.helpers) if slot not in busy]
    idle = allocation.registry.helpers_for(allocation.workload, idle=True)
    return free[:most] + [allocation.add_helper(solver) for solver in idle[: max(most - len(free), 0)]]


def _key(task: bytes) -> str:
    return f"start/{hashlib.sha256(task).hexdigest()[:32]}"
