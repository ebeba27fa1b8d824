"""Studies: sweeps against separate solves, two solvers against one, and the coordinator under many solvers.

Usage: python -m benchmarks.studies [--parts sweeps solvers coordinator] [--seconds S] [--stand-ins N]
"""

import argparse
import asyncio
import secrets
import sys
import time
import urllib.request
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import grpc
import numpy as np
from prometheus_client.parser import text_string_to_metric_families

import krausen
from krausen.jobs.study import KIND
from krausen.problem.examples import example_text
from krausen.rpc.messages.study import study_request_to_message
from krausen.rpc.solver.codec import decode, encode
from krausen.rpc.solver.messages import Folded, FoldOutputs, Reply, RunStageTask
from krausen.rpc.solver.stream import wire_version
from krausen.rpc.v1.solver_pb2 import Chunk, Heartbeat, Hello, ServeRequest
from krausen.rpc.v1.solver_pb2_grpc import SolverServiceStub
from krausen.sdk.local_stack import LocalStack, local_stack
from krausen.studies.specify import specify_study

# For each example: the cases, and which of them are also solved alone.
SWEEPS = {"yeast-fed-batch": (100, 12), "wort-propagation": (100, 25), "overflow-yeast": (34, 17)}
RECIPE = krausen.loads(example_text("ecoli-recipe").replace("Yxs: 0.5", "Yxs: {value: 0.5, sd: 0.02}"))
TASK_SECONDS = 1.0


def main(arguments: Sequence[str] = ()) -> None:
    parts = ("sweeps", "solvers", "coordinator")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seconds", type=float, default=60, help="how long a study on the services should take")
    parser.add_argument("--stand-ins", type=int, default=500)
    settings = parser.parse_args(arguments)
    if "sweeps" in settings.parts:
        for name, (cases, every) in SWEEPS.items():
            problem = krausen.load(name)
            first = problem.parameters[0]
            _sweep(problem, first.name, np.linspace(0.9, 1.1, cases) * first.value, every)
        _sweep(krausen.load("ecoli-recipe"), "OTR_max", np.linspace(180, 260, 12), 9)
    if "solvers" in settings.parts:
        _solvers(settings.seconds)
    if "coordinator" in settings.parts:
        _coordinator(settings.stand_ins, settings.seconds)


def _sweep(problem: krausen.Problem, name: str, values: np.ndarray, every: int) -> None:
    krausen.solve(problem)
    began = time.process_time()
    cases = krausen.sweep(problem, {name: values}).cases
    swept = time.process_time()
    gaps = [(krausen.solve(problem, parameters=x.values).objective or 0) / (x.objective or 1) for x in cases[3::every]]
    ratio = (time.process_time() - swept) / len(gaps) * len(cases) / (swept - began)
    worst = max(abs(gap - 1) for gap in gaps)
    print(f"{problem.name}, {len(cases)} values of {name}: {ratio:.1f} times faster, the same to {worst:.0e}")


def _solvers(seconds: float) -> None:
    plan = krausen.solve(RECIPE, starts=1)
    krausen.risk(RECIPE, plan, draws=16)
    began = time.process_time()
    krausen.risk(RECIPE, plan, draws=2**14)
    draws = round(2**14 * seconds / (time.process_time() - began))
    taken = []
    for count in (1, 2):
        with local_stack(count) as stack, stack.client() as client:
            client.risk(RECIPE, plan, draws=2**16)
            began = time.perf_counter()
            client.risk(RECIPE, plan, draws=draws)
            taken.append(time.perf_counter() - began)
    one, two = taken
    print(f"Risk, {draws:,} draws: {one:.1f} s on one solver and {two:.1f} s on two, or {one / two:.2f} times as fast")


def _coordinator(count: int, seconds: float) -> None:
    """A real coordinator, whose solvers only wait and then send the bytes that real ones would."""
    options = {"controls": krausen.solve(RECIPE, starts=1), "draws": 64}
    assert KIND.stages is not None
    job = KIND.stages(study_request_to_message(*specify_study("risk", RECIPE, options)))
    view = job.fold(None, [])
    while view.folded < view.tasks:
        output = job.run(view.brief, 0, lambda: None)
        view = job.fold(view.state, [output])
    assert view.result is not None
    tasks = round(count * seconds / TASK_SECONDS)
    real = Folded(encode(view.state), encode(view.brief), tasks, 0, view.result.SerializeToString())
    stack = LocalStack(secrets.token_urlsafe(), None)
    with TemporaryDirectory() as folder:
        try:
            stack.start(0, 0, Path(folder) / "jobs.db")
            asyncio.run(_under_stand_ins(stack, count, options, real, encode(output)))
        finally:
            stack.stop()


async def _under_stand_ins(stack: LocalStack, count: int, options: dict, real: Folded, output: bytes) -> None:
    folded = 0
    task_reply = encode(Reply(output, TASK_SECONDS))

    async def stand_in(number: int) -> None:
        async with grpc.aio.insecure_channel(stack.address, [("grpc.use_local_subchannel_pool", 1)]) as channel:
            call = SolverServiceStub(channel).Serve(metadata=[("authorization", f"Bearer {stack.solver_token}")])
            await call.write(ServeRequest(hello=Hello(name=f"stand-in-{number}", version=wire_version(), seats=2)))
            data = b""
            async for message in call:
                if message.HasField("heartbeat"):
                    await call.write(ServeRequest(heartbeat=Heartbeat()))
                data += message.chunk.data
                if data and message.HasField("chunk") and not message.chunk.more:
                    reply, data = await answer(decode(data)), b""
                    if reply:
                        await call.write(ServeRequest(chunk=Chunk(seat=message.chunk.seat, data=reply)))

    async def answer(command: object) -> bytes | None:
        nonlocal folded
        if isinstance(command, FoldOutputs):
            folded += len(command.outputs)
            return encode(Reply(real._replace(folded=folded), 0.0))
        return await asyncio.sleep(TASK_SECONDS, task_reply) if isinstance(command, RunStageTask) else None

    solvers = [asyncio.create_task(stand_in(number)) for number in range(count)]
    with stack.client() as client:
        while len((await asyncio.to_thread(client.demand)).solvers) < count:
            await asyncio.sleep(0.2)
        began, before = time.perf_counter(), _usage(stack)
        study = asyncio.create_task(asyncio.to_thread(client.study, "risk", RECIPE, **options))
        while folded < real.tasks / 2 and not study.done():
            await asyncio.sleep(0.1)
        halfway = _usage(stack)
        await study
        taken, after = time.perf_counter() - began, _usage(stack)
    for solver in solvers:
        solver.cancel()
    cost = (after[0] - before[0]) / real.tasks
    print(f"{count} stand-in solvers, {real.tasks:,} tasks of {TASK_SECONDS:g} s with {len(output):,} bytes each:")
    print(f"  busy for {real.tasks * TASK_SECONDS / count / taken:.0%} of {taken:.1f} s")
    print(f"  the coordinator: {1000 * cost:.2f} ms a task, so one core serves {TASK_SECONDS / cost:.0f} solvers")
    print(f"  its memory before, halfway and after: {before[1]:.0f}, {halfway[1]:.0f} and {after[1]:.0f} MiB")


def _usage(stack: LocalStack) -> tuple[float, float]:
    """The coordinator's processor time and resident MiB."""
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{stack.http}/metrics") as response:
        values = {
            x.name: x.samples[0].value for x in text_string_to_metric_families(response.read().decode()) if x.samples
        }
    return values["process_cpu_seconds"], values["process_resident_memory_bytes"] / 2**20


if __name__ == "__main__":
    main(sys.argv[1:])
