"""The Prometheus metrics of solvers, checkpoints, slices and studies."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

_SECONDS = (0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30)


class EngineMetrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        def counter(name: str, meaning: str, **labels: tuple[str, ...]) -> Counter:
            metric = Counter(f"krausen_{name}_total", meaning, labels, registry=registry)
            # A series that first appears at 1 shows no increase.
            for label, values in labels.items():
                for value in values:
                    metric.labels(**{label: value})
            return metric

        def histogram(name: str, meaning: str) -> Histogram:
            return Histogram(f"krausen_{name}_duration_seconds", meaning, buckets=_SECONDS, registry=registry)

        self.solvers = Gauge("krausen_solvers_connected", "Solvers that are registered.", registry=registry)
        self.recoveries = counter("recoveries", "Times that a job went on after losing a solver.")
        self.checkpoints = counter("checkpoints", "Checkpoints taken of sliced runs.")
        self.resumes = counter("checkpoint_resumes", "Times that a sliced run went on from a checkpoint.")
        self.traffic = counter(
            "solver_traffic_bytes",
            "Bytes to and from solvers: the operations of sliced iterations, progress, and all else.",
            kind=("iteration", "progress", "bulk"),
        )
        self.tasks = counter("study_tasks", "Tasks of studies, done or lost with a solver.", outcome=("done", "lost"))
        self.task = histogram("study_task", "Time from handing out a task of a study to its output.")
        # By the runner of each study. Scrapes come on other threads, and copying a dict's values is atomic.
        self.tasks_left: dict[object, int] = {}
        left = Gauge("krausen_study_tasks_left", "Tasks that the running studies know of and lack.", registry=registry)
        left.set_function(lambda: sum(list(self.tasks_left.values())))
        self.iteration = histogram("iteration", "Time for one iteration, of any algorithm but IPOPT.")
        self.slice_work = histogram("slice_work", "Time that a solver spent on one operation on its slices.")
