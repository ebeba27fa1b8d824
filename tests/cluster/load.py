"""Runs in a Pod: solves one small job after another through the Service, and prints a line of JSON for each.

`wait` is the longest that the client went without an answer. It asks ten times a second.
"""

import json
import time

import krausen


def answered(call, *arguments, **options):
    began = time.monotonic()
    answer = call(*arguments, **options)
    waits.append(time.monotonic() - began)
    return answer


problem = krausen.load("yeast-batch")
with krausen.Client("krausen-coordinator:50051", connect_timeout=60) as client:
    while True:
        waits = []
        began = time.monotonic()
        job = answered(client.submit, problem, starts=1)
        while not job.done:
            time.sleep(0.1)
            job = answered(client.get, job.id)
        line = {"id": job.id, "state": job.state, "wait": max(waits), "seconds": time.monotonic() - began}
        print(json.dumps(line | {"objective": job.summary and job.summary.objective}), flush=True)
        time.sleep(0.1)
