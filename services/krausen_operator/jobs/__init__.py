"""The job controller, which is the same for every kind of job.

`reconciler` takes a resource from submission to its end, with what `context` remembers between its calls. `handler` is
all that it asks of a kind. `input` reads a spec, and `status` words a status. `errands` is what it leaves to the
background.
"""
