"""The parts that any Kubernetes controller has. They know nothing of jobs or solvers.

`client` makes the calls, `informer` caches the objects of one resource, and `leader_election` keeps one replica active.
`conditions` and `events` tell people what the operator sees, and `pod_faults` finds why Pods do not run.
"""
