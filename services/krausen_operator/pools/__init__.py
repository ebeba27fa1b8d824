"""The SolverPool controller.

`sizing` shares the demand among the pools, `deployment` builds a pool's Deployment, and `reconciler` writes it.
`ownership` keeps an edit of the chart's pool from stopping the next upgrade.
"""
