"""A FitJob's files, gathered from its spec and ConfigMaps. `fit_reader` reads them."""

import base64
import hashlib
from pathlib import Path
from typing import NamedTuple

from krausen.base.errors import InputError
from krausen.base.messages import quoted
from krausen.problem.examples import example_data
from krausen_operator.jobs.input import ConfigMaps, config_map_entry, digest, problem_text
from krausen_operator.kinds.fit_schema import DataFile, FitJobSpec

MAX_FILE_BYTES = 16 * 2**20
_INSTEAD = "Export less, or use `krausen fit --server`, which reads the files on your machine."


class FitFiles(NamedTuple):
    spec_json: str
    # The problem file.
    text: str
    # The files of each run. A path is what messages call the file.
    paths: list[list[str]]
    by_path: dict[str, bytes]
    run_table: str | None = None

    @property
    def digest(self) -> str:
        return digest(" ".join([self.text, *(hashlib.sha256(data).hexdigest() for data in self.by_path.values())]))


def gather(config_maps: ConfigMaps, spec: FitJobSpec) -> FitFiles:
    files = FitFiles(spec.model_dump_json(), problem_text(config_maps, spec.problem), paths=[], by_path={})
    size = 0
    for number, run in enumerate(spec.runs):
        files.paths.append([])
        for place, file in enumerate(run.files):
            path, data = data_file(config_maps, file, f"spec.runs[{number}].files[{place}]")
            size += 0 if path in files.by_path else len(data)
            if size > MAX_FILE_BYTES:
                raise InputError(f"the files take more than the limit of {MAX_FILE_BYTES >> 20} MiB. {_INSTEAD}")
            files.by_path[path] = data
            files.paths[-1].append(path)
    if spec.run_table is None:
        return files
    path, data = data_file(config_maps, spec.run_table, "spec.runTable")
    files.by_path[path] = data
    return files._replace(run_table=path)


def data_file(config_maps: ConfigMaps, file: DataFile, place: str) -> tuple[str, bytes]:
    if reference := file.config_map_key_ref:
        # The API server allows no slash in a key, and a key that is not there is never made a path.
        entry = config_map_entry(config_maps, reference)
        return f"{reference.name}/{reference.key}", entry.encode() if isinstance(entry, str) else entry
    if file.example is not None:
        if (path := example_data(file.example)) is None:
            raise InputError(f"there are no shipped measurements named {quoted(file.example)}.", origin=place)
        return f"Examples/{file.example}", Path(path).read_bytes()
    try:
        return place, (file.text or "").encode() if file.base64 is None else base64.b64decode(file.base64)
    except ValueError:
        raise InputError("this is not base64.", origin=place) from None
