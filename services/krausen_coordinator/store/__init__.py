"""The job store: jobs, their iterations, checkpoints and results, and control sessions, in SQLite or PostgreSQL.

`database` runs transactions, and `jobs`, `sessions` and `blobs` hold them, in SQL that both understand.
`sqlite` and `postgres` have what differs, `leadership` decides which replica may write, and `transfer` copies a store.
"""
