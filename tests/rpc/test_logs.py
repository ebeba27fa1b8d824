"""What a service's log takes over from libraries."""

import json
import subprocess
import sys

PROGRAM = """
from krausen.rpc.serving.logs import configure_logging
configure_logging("info")
from grpc._cython import cygrpc
for error in (cygrpc.ExecuteBatchError("a stream has closed"), KeyError("a bug")):
    cygrpc._LOGGER.error(error.args[0], exc_info=error)
"""


def test_a_write_to_a_closed_stream_is_no_error_and_a_handlers_own_is():
    run = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=True)
    assert [json.loads(line)["event"] for line in run.stderr.splitlines()] == ["a bug"]
