"""A folder of finished blocks, from which a study resumes."""

import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.runtime.eager import warn
from jaxcr.runtime.files import write_atomically
from jaxcr.studies.block import Block

_VERSION = 1


class Checkpoint:
    """A study's folder. `settings` must match exactly, and `probes` are numbers that detect edits to a user's code."""

    def __init__(self, folder: str | os.PathLike[str], settings: dict[str, object], probes: list[float]) -> None:
        self.folder = Path(folder)
        record, wanted = self.folder / "study.json", json.loads(json.dumps(settings))
        if not record.exists():
            if self.folder.is_file() or any(self.folder.glob("block-*.npz")):
                raise DataError(f"{folder} is not the checkpoint of a study: name a new folder")
            self.folder.mkdir(parents=True, exist_ok=True)
            content = {"version": _VERSION, "settings": wanted, "probes": [str(probe) for probe in probes]}
            write_atomically(record, json.dumps(content, indent=1).encode())
            return
        try:
            stored = json.loads(record.read_bytes())
            differing = [
                name for name in wanted | stored["settings"] if stored["settings"].get(name) != wanted.get(name)
            ]
            differing += ["format version"] * (stored["version"] != _VERSION)
            old = np.array(stored["probes"], float)
        except (ValueError, TypeError, KeyError):
            raise DataError(f"{record} is damaged: name a new checkpoint folder") from None
        if not differing and not (len(old) == len(probes) and np.allclose(old, probes, 1e-9, 0, equal_nan=True)):
            differing = ["the code of a family, scheme or target"]
        if differing:
            raise DataError(
                f"the checkpoint {folder} belongs to a different study (it differs in {', '.join(differing)}): "
                "name a new folder, or restore those settings"
            )

    def _path(self, block: tuple[int, int]) -> Path:
        return self.folder / f"block-{block[0]}-{block[1]}.npz"

    def load(self, block: tuple[int, int]) -> Block | None:
        if not self._path(block).exists():
            return None
        try:
            with np.load(io.BytesIO(self._path(block).read_bytes())) as arrays:
                return Block(**{name: arrays[name] for name in Block._fields if name in arrays})
        except (ValueError, TypeError, EOFError, zipfile.BadZipFile):
            warn(f"{self._path(block)} is damaged, and will be computed again")
            return None

    def store(self, block: tuple[int, int], result: Block) -> None:
        content = io.BytesIO()
        np.savez(content, **{name: array for name, array in result._asdict().items() if array is not None})
        write_atomically(self._path(block), content.getvalue())
