"""A service's log: one JSON object a line on standard error, from structlog and from libraries alike."""

import logging
import os
import sys

import structlog
from structlog.typing import EventDict, Processor, WrappedLogger


def configure_logging(level: str) -> None:
    """After this, `structlog.get_logger().info("event", job_id=...)`. Bound context variables are added to lines."""
    # gRPC's core writes its own format straight to the descriptor. Whoever sets this variable gets those lines.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    common: list[Processor] = [
        structlog.contextvars.merge_contextvars,
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso", utc=True),
        structlog.processors.format_exc_info,
    ]
    structlog.configure(
        processors=[structlog.stdlib.filter_by_level, *common, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        logger_factory=lambda *_: logging.getLogger("krausen"),
        cache_logger_on_first_use=True,
    )
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=[structlog.stdlib.add_logger_name, *common],
            processors=[
                structlog.stdlib.ProcessorFormatter.remove_processors_meta,
                _spell_out_non_finite,
                structlog.processors.JSONRenderer(),
            ],
        )
    )
    # Libraries stay at info or above: their debug lines can hold request headers, and so tokens.
    number = logging.getLevelNamesMapping()[level.upper()]
    logging.basicConfig(handlers=[handler], level=max(number, logging.INFO), force=True)
    logging.getLogger("krausen").setLevel(number)
    logging.getLogger("grpc._cython.cygrpc").addFilter(_is_not_a_hang_up)
    logging.captureWarnings(True)


def announce(**addresses: object) -> None:
    """Say where the service listens. Launchers wait for this line, so no log level hides it."""
    logger = logging.getLogger("krausen.start")
    logger.setLevel(logging.INFO)
    structlog.wrap_logger(logger).info("listening", **{name: str(place) for name, place in addresses.items()})


def _is_not_a_hang_up(record: logging.LogRecord) -> bool:
    """gRPC logs an error with a trace when it writes to a stream whose end it has not yet been told of."""
    return not (record.exc_info and type(record.exc_info[1]).__name__ == "ExecuteBatchError")


def _spell_out_non_finite(_logger: WrappedLogger, _method: str, line: EventDict) -> EventDict:
    """JSON has no NaN."""
    return {key: str(value) if isinstance(value, float) and value - value else value for key, value in line.items()}
