"""Writes the Grafana dashboard to the file given. `make manifests` runs this."""

import sys
from collections.abc import Mapping
from itertools import count
from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as kinds
from grafana_foundation_sdk.models import dashboard as board

SOURCE = kinds.DataSourceRef(type_val="prometheus", uid="${datasource}")
# Outside Kubernetes there is no such label, and "All" matches that too.
HERE = 'namespace=~"$namespace"'
TENANTS = 'tenant=~"$tenant"'
# A stream lasts as long as its job or its client likes.
UNARY = 'method!~"WatchJob|FetchResult|Serve|StepSession"'
QUANTILES = {"median": 0.5, "p90": 0.9, "p99": 0.99}

Panel = timeseries.Panel | stat.Panel


def total(gauge: str) -> str:
    return f"sum({gauge}{{{HERE}}})"


def by_tenant(gauge: str) -> dict[str, str]:
    return {"{{tenant}}": f"sum by (tenant) (krausen_tenant_{gauge}{{{HERE}, {TENANTS}}})"}


def increase(counter: str, by: str = "", only: str = "", over: str = "$__rate_interval") -> str:
    labels = ", ".join(filter(None, [HERE, only]))
    return f"sum{f' by ({by}) ' if by else ''}(increase({counter}{{{labels}}}[{over}]))"


def number(title: str, meaning: str, query: str) -> Panel:
    return (
        stat.Panel()
        .title(title)
        .description(meaning)
        .datasource(SOURCE)
        .span(4)
        .height(4)
        .decimals(0)
        .color_mode(kinds.BigValueColorMode.NONE)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .with_target(prometheus.Dataquery().ref_id("A").datasource(SOURCE).expr(query).instant())
    )


def graph(
    title: str, meaning: str, queries: Mapping[str, str], *, unit: str = "short", log: bool = False, span: int = 8
) -> Panel:
    """`queries` maps each legend to its query."""
    panel = (
        timeseries.Panel()
        .title(title)
        .description(meaning)
        .datasource(SOURCE)
        .span(span)
        .height(8)
        .unit(unit)
        .legend(
            common.VizLegendOptions()
            .show_legend(True)
            .display_mode(kinds.LegendDisplayMode.LIST)
            .placement(kinds.LegendPlacement.BOTTOM)
        )
    )
    if log:
        panel.scale_distribution(common.ScaleDistributionConfig().type(kinds.ScaleDistribution.LOG).log(10))
    for letter, (legend, query) in zip("ABCDEF", queries.items(), strict=False):
        target = prometheus.Dataquery().ref_id(letter).datasource(SOURCE).range()
        panel.with_target(target.expr(query).legend_format(legend))
    return panel


def per_job(title: str, meaning: str, gauge: str, *, log: bool = False, span: int = 8) -> Panel:
    chosen = f'krausen_job_{gauge}{{{HERE}, job_id=~"$job_id"}} and on (job_id) krausen_job_info{{{HERE}, {TENANTS}}}'
    query = f"max by (job_id) ({chosen})"
    # A log axis has no place for zero.
    queries = {"{{job_id}}": f"{query} > 0" if log else query}
    return graph(title, meaning, queries, unit="sci" if log else "none", log=log, span=span)


def quantiles(histogram: str, only: str = "") -> dict[str, str]:
    buckets = increase(f"krausen_{histogram}_bucket", by="le", only=only)
    return {name: f"histogram_quantile({share}, {buckets})" for name, share in QUANTILES.items()}


def latency(title: str, meaning: str, histogram: str, only: str = "", span: int = 8) -> Panel:
    return graph(title, meaning, quantiles(f"{histogram}_seconds", only), unit="s", log=True, span=span)


def ended(outcomes: str) -> str:
    return increase("krausen_jobs_total", only=f'outcome=~"{outcomes}"', over="$__range")


def rows() -> dict[str, list[Panel]]:
    queued = total("krausen_queue_depth")
    connected = total("krausen_solvers_connected")
    wanted = total("krausen_solvers_wanted")
    waits = increase("krausen_tenant_queue_wait_seconds_bucket", by="tenant, le", only=TENANTS)
    return {
        "Overview": [
            number("Queued", "Jobs that wait for a solver now.", queued),
            number("Solvers", "Solvers connected now.", connected),
            number("Wanted", "Solvers that the jobs and the open sessions could use now.", wanted),
            number("Solved", "Jobs that reached an optimum in the time range.", ended("optimal")),
            number("No solution", "Infeasible or not converged, in the time range.", ended("infeasible|not_converged")),
            number("Failed", "Bad input, a deadline or crashes, in the time range.", ended("failed")),
        ],
        "Tenants": [
            graph("Queued by tenant", "Jobs that wait for a solver, or for their quota.", by_tenant("queue_depth")),
            graph("Solvers by tenant", "The slots that each holds, which go by its weight.", by_tenant("slots")),
            graph("Sessions by tenant", "Control sessions that are open.", by_tenant("sessions_open")),
            graph(
                "Outcomes by tenant",
                "Jobs that ended.",
                {"{{tenant}} {{outcome}}": increase("krausen_tenant_jobs_total", by="tenant, outcome", only=TENANTS)},
            ),
            graph(
                "Queue wait by tenant",
                "Nine jobs in ten started sooner than this.",
                {"{{tenant}}": f"histogram_quantile(0.9, {waits})"},
                unit="s",
                log=True,
            ),
            graph(
                "Refusals by tenant",
                "Jobs and sessions that a quota turned away.",
                {"{{tenant}}": increase("krausen_tenant_refusals_total", by="tenant", only=TENANTS)},
            ),
        ],
        "Convergence": [
            per_job("Primal residual", "How far the constraints are from being met.", "primal_residual", log=True),
            per_job("Dual residual", "How far the iterate is from stationary.", "dual_residual", log=True),
            per_job(
                "Seam gap", "How far neighbouring slices disagree. Only sliced jobs have one.", "seam_gap", log=True
            ),
            per_job("Objective", "In the problem's own sign and units.", "objective", span=12),
            per_job("Iterations", "The latest iteration, counted within its start.", "iterations", span=12),
        ],
        "Capacity": [
            graph(
                "Queue against solvers",
                "A lasting gap between wanted and connected means that the pool is too small or cannot start pods.",
                {"queued jobs": queued, "solvers wanted": wanted, "solvers connected": connected},
                span=12,
            ),
            latency("Queue wait", "From submission to start.", "queue_wait", span=12),
        ],
        "Latency": [
            latency("Job", "From submission to end.", "job_duration", span=6),
            latency("Iteration", "One iteration, network included.", "iteration_duration", span=6),
            latency("Slice work", "One operation of a solver on its slices.", "slice_work_duration", span=6),
            latency("Calls", "Calls of clients, without streams and control steps.", "rpc_duration", UNARY, span=6),
        ],
        "Studies": [
            graph(
                "Tasks left",
                "The tasks that the running studies know of and lack. Each can use a solver.",
                {"tasks left": total("krausen_study_tasks_left"), "solvers connected": connected},
                span=6,
            ),
            graph(
                "Tasks",
                "A task that was lost with its solver is run again.",
                {"{{outcome}}": increase("krausen_study_tasks_total", by="outcome")},
                span=6,
            ),
            latency("Task", "From handing it out to its output.", "study_task_duration", span=6),
            graph(
                "Studies ended",
                "Optimal means that the study has its answer.",
                {"{{outcome}}": increase("krausen_study_jobs_total", by="outcome")},
                span=6,
            ),
        ],
        "Control sessions": [
            graph(
                "Sessions",
                "A backlog is of calls that were answered without a solver, and that a controller has yet to hear of.",
                {"open": total("krausen_sessions_open"), "backlog": total("krausen_session_backlog")},
                span=6,
            ),
            latency("Step latency", "From a step's arrival until it is stored.", "session_step_duration", span=6),
            graph(
                "Steps and missed deadlines",
                "A fallback is a move of the last good plan, after a missed deadline or a solve that failed.",
                {
                    "{{status}}": increase("krausen_session_steps_total", by="status"),
                    "missed deadlines": increase("krausen_session_missed_deadlines_total"),
                },
                span=6,
            ),
            graph(
                "Estimation error",
                "A step's largest gap between a measured state and its prediction, as a share of the state's size.",
                quantiles("session_estimation_error"),
                unit="percentunit",
                log=True,
                span=6,
            ),
        ],
        "Failures": [
            graph("Outcomes", "Jobs that ended.", {"{{outcome}}": increase("krausen_jobs_total", by="outcome")}),
            graph(
                "Recoveries and fallbacks",
                "Jobs that went on after losing a solver, jobs that IPOPT had to finish, and new leaders.",
                {
                    "recoveries": increase("krausen_recoveries_total"),
                    "fallbacks": increase("krausen_fallbacks_total"),
                    "changes of leader": increase("krausen_leader_terms_total"),
                },
            ),
            graph(
                "Refused calls",
                "Calls that did not end in OK, by gRPC status.",
                {"{{code}}": increase("krausen_rpc_duration_seconds_count", by="code", only='code!="OK"')},
            ),
        ],
    }


def choice(name: str, label: str, series: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(name)
        .label(label)
        .datasource(SOURCE)
        .query(f"label_values({series}, {name})")
        .refresh(board.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .multi(True)
        .include_all(True)
        .all_value(".*")
        .current(board.VariableOption(selected=True, text="All", value="$__all"))
    )


def main() -> None:
    built = (
        dashboard.Dashboard("Krausen")
        .uid("krausen")
        .tags(["krausen"])
        .time("now-1h", "now")
        .refresh("10s")
        .tooltip(board.DashboardCursorSync.CROSSHAIR)
        .with_variable(dashboard.DatasourceVariable("datasource").label("Prometheus").type("prometheus"))
        .with_variable(choice("namespace", "Namespace", "krausen_queue_depth"))
        .with_variable(choice("tenant", "Tenant", f"krausen_tenant_queue_depth{{{HERE}}}"))
        .with_variable(choice("job_id", "Job", f"krausen_job_info{{{HERE}, {TENANTS}}}"))
    )
    ids = count(1)
    for title, panels in rows().items():
        built.with_row(dashboard.Row(title).id(next(ids)))
        for panel in panels:
            built.with_panel(panel.id(next(ids)))
    Path(sys.argv[1]).write_text(JSONEncoder(sort_keys=True, indent=2).encode(built.build()) + "\n")


if __name__ == "__main__":
    main()
