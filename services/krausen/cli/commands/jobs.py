"""`krausen jobs`: lists a coordinator's jobs, or acts on one."""

import inspect
from collections.abc import Callable, Iterable
from importlib import import_module
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

import krausen
from krausen.base.serialization import plain
from krausen.cli import exit_status
from krausen.cli.listings import print_iterations, print_job, print_jobs, tasks_text
from krausen.cli.options import AsJson, Out
from krausen.cli.progress import status_line
from krausen.cli.terminal import harmless, print_json, print_text

if TYPE_CHECKING:
    from krausen.jobs.archive import ArchivedJob
    from krausen.rpc.messages.jobs import Job

JobId = Annotated[str, typer.Argument(metavar="JOB", help="The job's id.")]
Server = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="The coordinator. Default: KRAUSEN_SERVER, or 127.0.0.1:50051.")
]
States = Annotated[
    list[str] | None,
    typer.Option("--state", metavar="NAME", help="queued, running, succeeded, failed or cancelled. May be repeated."),
]
Limit = Annotated[int, typer.Option(metavar="N", min=0, help="Show this many of the newest. 0 shows all.")]
Tenant = Annotated[str | None, typer.Option(metavar="NAME", help="For the administrator: show only this tenant's.")]

DEFAULT_LIMIT = 50


def application() -> typer.Typer:
    return listing_group("List a coordinator's jobs, or act on one.", list_jobs, [get, watch, fetch, cancel, delete])


def listing_group(purpose: str, listing: Callable[..., int], commands: Iterable[Callable[..., int]]) -> typer.Typer:
    """A group of commands. `listing` is its `list`, and what the group does alone."""

    def alone(context: typer.Context, **options: Any) -> int | None:
        if context.invoked_subcommand is None:
            return listing(**options)
        # An option before the subcommand counts as one after it.
        given = {name: value for name, value in context.params.items() if value not in (None, ())}
        context.default_map = {context.invoked_subcommand: given}
        return None

    own = inspect.signature(alone).parameters["context"]
    cast(Any, alone).__signature__ = inspect.Signature([own, *inspect.signature(listing).parameters.values()])
    group = typer.Typer(rich_markup_mode=None)
    group.callback(invoke_without_command=True, help=purpose)(alone)
    group.command("list")(listing)
    for command in commands:
        group.command()(command)
    return group


def list_jobs(
    states: States = None,
    limit: Limit = DEFAULT_LIMIT,
    tenant: Tenant = None,
    server: Server = None,
    as_json: AsJson = False,
) -> int:
    """List jobs, newest first."""
    wanted: Any = states or ()
    with krausen.Client(server) as client:
        jobs = client.list(states=wanted, limit=limit + 1 if limit else None, tenant=tenant or "")
    shown = jobs[: limit or None]
    if as_json:
        print_json({"jobs": [plain(job) for job in shown], "more": len(jobs) > len(shown)})
    else:
        print_jobs(shown, more=len(jobs) > len(shown))
    return exit_status.DONE


def get(job_id: JobId, server: Server = None, as_json: AsJson = False) -> int:
    """Describe a job."""
    with krausen.Client(server) as client:
        _show(client.get(job_id), as_json)
    return exit_status.DONE


def watch(job_id: JobId, server: Server = None, as_json: AsJson = False) -> int:
    """Print a job's iterations until it ends. Ctrl-C leaves it running."""
    state = None
    with krausen.Client(server) as client:
        for update in client.watch(job_id, iterations=not as_json):
            job = update.job
            if not (as_json or job.done or job.state == state):
                print_text(f"{job.state}\n")
            state = job.state
            print_iterations(update.iterations)
            if job.tasks_total and not (as_json or job.done):
                print_text(f"{tasks_text(job.tasks_done, job.tasks_total)}\n")
    _show(job, as_json)
    return exit_status.DONE if job.summary and job.summary.status == "optimal" else exit_status.NO_SOLUTION


def fetch(
    job_id: Annotated[
        str, typer.Argument(metavar="JOB", help="The job's id, or on Kubernetes KIND/NAME, as in ocj/NAME.")
    ],
    out: Out = None,
    server: Server = None,
    namespace: Annotated[
        str | None, typer.Option("--namespace", "-n", metavar="NAME", help="That of ocj/NAME. Default: the context's.")
    ] = None,
    kube_context: Annotated[
        str | None, typer.Option("--context", metavar="NAME", help="The kubeconfig's context, for ocj/NAME.")
    ] = None,
    partial: Annotated[bool, typer.Option("--partial", help="Do not wait: give what a study has so far.")] = False,
    as_json: AsJson = False,
) -> int:
    """Wait for a job's result, and give it as the command that does such work would."""
    from krausen.jobs.registry import known_kind

    if "/" in job_id:
        if partial:
            raise krausen.InputError("--partial needs the coordinator. Give --server, and the id in status.jobId.")
        if server:
            raise krausen.InputError("a job such as ocj/NAME is fetched through the kubeconfig. Leave out --server.")
        return _fetch_resource(job_id, namespace, kube_context, out=out, as_json=as_json)
    if namespace or kube_context:
        raise krausen.InputError(f"--namespace and --context are for a Kubernetes resource. Write ocj/{job_id}.")
    with krausen.Client(server) as client:
        # Each kind of job has a command of its name, which knows how to present its result.
        kind = known_kind(client.get(job_id))
        if partial and not kind.stages:
            raise krausen.InputError(f"a {kind.name} has no partial result. Leave out --partial.")
        command = import_module(f"krausen.cli.commands.{kind.name}")
        status: int = command.fetch(client, job_id, out, as_json, **({"partial": True} if partial else {}))
    return status


def _fetch_resource(
    reference: str, namespace: str | None, context: str | None, *, out: str | None, as_json: bool
) -> int:
    from krausen.sdk.cluster import ClusterJob

    job = ClusterJob(reference, namespace, context)

    def wait() -> "ArchivedJob":
        with status_line() as show:
            return job.fetch(show)

    status: int = import_module(f"krausen.cli.commands.{job.kind.name}").fetch_archived(wait, out, as_json)
    return status


def cancel(job_id: JobId, server: Server = None, as_json: AsJson = False) -> int:
    """Stop a job, unless it has ended."""
    with krausen.Client(server) as client:
        _show(client.cancel(job_id), as_json)
    return exit_status.DONE


def delete(job_id: JobId, server: Server = None, as_json: AsJson = False) -> int:
    """Cancel a job if need be, and forget it and its result."""
    with krausen.Client(server) as client:
        client.delete(job_id)
    if as_json:
        print_json({"status": "deleted", "id": job_id})
    else:
        print_text(f"{harmless(job_id)}: deleted\n")
    return exit_status.DONE


def _show(job: "Job", as_json: bool) -> None:
    if as_json:
        print_json(plain(job))
    else:
        print_job(job)
