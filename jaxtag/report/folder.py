"""Write a result into the folder that `--out` names."""

import os
from collections.abc import Sequence
from pathlib import Path

from jaxtag.inference.display import Readable
from jaxtag.tables.writing import protect_inputs, to_csv, write_atomically


def write_folder(
    result: Readable, folder: Path, *, command: str, inputs: Sequence[str | os.PathLike[str]]
) -> None:
    files = {folder / f"{name}.csv": to_csv(frame) for name, frame in result.frames().items()}
    protect_inputs(files, inputs)
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in files.items():
        write_atomically(path, content)
