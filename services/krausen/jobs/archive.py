"""A job's archive: its request and its result in one file, from which all that `--out` writes can be made again.

It is a ZIP file. Its comment is the format's version, and KIND/request.binpb and KIND/result.binpb are the messages.
"""

import io
import zipfile
import zlib
from typing import Any, NamedTuple

from google.protobuf.message import DecodeError, Message

from krausen.base.errors import InputError
from krausen.jobs.registry import KINDS, AnyKind
from krausen.problem.model import Problem

_VERSION = b"krausen-archive/1"
# Protocol Buffers allow no larger message.
_MOST_BYTES = 2**31


class ArchivedJob(NamedTuple):
    kind: AnyKind
    problem: Problem
    # The kind's message.
    result: Any


def write_archive(kind: AnyKind, request: Message, result: Message) -> bytes:
    file = io.BytesIO()
    # Most of it is digits of numbers, on which more effort is wasted.
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.comment = _VERSION
        archive.writestr(f"{kind.name}/request.binpb", request.SerializeToString())
        archive.writestr(f"{kind.name}/result.binpb", result.SerializeToString())
    return file.getvalue()


def read_archive(data: bytes) -> ArchivedJob:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            kind = KINDS.get(archive.namelist()[0].partition("/")[0])
            if archive.comment != _VERSION or kind is None:
                raise InputError("the result is in a format that this release does not know. Upgrade Krausen.")
            if any(entry.file_size >= _MOST_BYTES for entry in archive.infolist()):
                raise zipfile.BadZipFile("it is larger than any result")
            request = kind.request_type.FromString(archive.read(f"{kind.name}/request.binpb"))
            result = kind.result_type.FromString(archive.read(f"{kind.name}/result.binpb"))
    except (zipfile.BadZipFile, zlib.error, DecodeError, EOFError, LookupError, RuntimeError, ValueError) as error:
        raise InputError(f"the result is damaged: {error}.") from None
    return ArchivedJob(kind, kind.problem(request), result)
