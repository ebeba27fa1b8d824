"""The SDK: clients of a coordinator.

`client` has the calls on jobs, and `session_calls` and `session` those on control sessions.
They go through a `connection`, which retries, and a `transport`, which either blocks or awaits.
`local_stack` starts the services on this machine. `cluster` fetches a Kubernetes job's result with no token.
"""
