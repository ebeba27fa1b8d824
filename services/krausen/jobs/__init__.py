"""The kinds of job that the services run.

`kind` defines the record that describes one, `registry` finds them all, and `solve`, `fit` and `study` are kinds.
`archive` and `resources` are how a result travels on Kubernetes.
docs/development.md has the recipe for a new kind.
"""
