"""How a job's result reaches whoever may read the job, with no token of Krausen's.

`config_map` stores what fits beside the job. `server` hands out the archive of any size through the API server's proxy.
"""
