"""Jobs, from submission to result.

`service` answers the calls, `submission` checks a request, `queue` holds the unfinished jobs, `shares` says
whose turn it is, `live` sees one job to its end, and `outcomes` says how it ended.
"""
