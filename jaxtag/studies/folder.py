"""The folder in which a run keeps its finished pieces. Its layout is promised for good."""

import io
import json
import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import jaxtag
from jaxtag.errors import InputError
from jaxtag.studies.identity import digest, is_ours
from jaxtag.studies.pieces import Piece, Tally
from jaxtag.studies.plan import Plan
from jaxtag.tables.writing import write_atomically

FORMAT = 1
MANIFEST = "manifest.json"
SHORT = 16  # the digits of a fingerprint that name its folder
#: The settings that decide a piece, beside the models and the design.
DECISIVE = ("seed", "parameters", "derive", "tests", "intervals", "level", "c_hat", "by")


def fingerprint(plan: Plan) -> str:
    """The same for the same scenario, whatever its label and wherever its files lie."""
    truth, scenario = plan.truth, plan.scenario
    analyses = [fitting.analysis for fitting in plan.job.fittings]
    problems = [truth.problems[0], *(a.shares[0].batch.problems[0] for a in analyses)]
    return digest(
        {
            "models": [[analysis.name, analysis.model] for analysis in analyses],
            "equations": [type(p.equations) for p in problems if not is_ours(p.equations)],
            "design": [truth.programme.table, sorted(truth.programme.observed)],
            "truth": [truth.model, truth.values, truth.origin, truth.dispersion],
            **{name: scenario[name] for name in DECISIVE},
        }
    )


def _piece_sizes(path: Path) -> dict[str, int] | None:
    """A manifest's piece sizes by fingerprint, or None if it is absent or damaged."""
    try:
        manifest = json.loads(path.read_bytes())
        is_newer = manifest["format"] > FORMAT
        entries = () if is_newer else manifest["scenarios"]
        sizes = {entry["fingerprint"]: entry["piece_size"] for entry in entries}
    except (FileNotFoundError, ValueError, KeyError, TypeError, RecursionError):
        return None
    if is_newer:
        raise InputError(
            f"{path.parent} has format {manifest['format']}, and this release reads up to "
            f"{FORMAT}. Upgrade jaxtag."
        )
    return sizes if all(type(size) is int and size > 0 for size in sizes.values()) else None


def _is_foreign(path: Path, prints: Sequence[str]) -> bool:
    """Without a sound manifest, the pieces show whose folder it is."""
    present = {own.name for own in path.glob("pieces/*") if own.is_dir()}
    if not present:
        return (path / MANIFEST).exists()
    return not present <= {own[:SHORT] for own in prints}


@dataclass(frozen=True)
class Folder:
    path: Path
    fingerprints: Sequence[str]
    contents: Sequence[str]  # a digest of the rows in each scenario's pieces
    sizes: Sequence[int]

    @classmethod
    def open(cls, path: Path, plans: Sequence[Plan], sizes: Sequence[int]) -> "Folder":
        """Start a folder, or take up one of the same study. Any other is left untouched."""
        if path.exists() and not path.is_dir():
            raise InputError(f"out names a folder, and {path} is a file.")
        prints = [fingerprint(plan) for plan in plans]
        # Another shard may be starting the folder just now, so look for strangers first.
        is_foreign, stored = _is_foreign(path, prints), _piece_sizes(path / MANIFEST)
        if is_foreign if stored is None else set(stored) != set(prints):
            raise InputError(
                f"{path} holds a different study, and was left as it is. Only the number of "
                "replicates may change. Choose another folder."
            )
        if stored is not None:
            sizes = [stored[own] for own in prints]
        else:
            scenarios = [
                {"scenario": str(plan.scenario.label), "fingerprint": own, "piece_size": size}
                for plan, own, size in zip(plans, prints, sizes, strict=True)
            ]
            manifest = {"format": FORMAT, "jaxtag": jaxtag.__version__, "scenarios": scenarios}
            path.mkdir(parents=True, exist_ok=True)
            write_atomically(path / MANIFEST, json.dumps(manifest, indent=1) + "\n")
        contents = [digest([plan.job.row_keys, plan.job.test_keys]) for plan in plans]
        return cls(path, prints, contents, sizes)

    def file(self, piece: Piece) -> Path:
        own = self.path / "pieces" / self.fingerprints[piece.scenario][:SHORT]
        return own / f"{piece.start + 1}-{piece.stop}.npz"

    def _identity(self, piece: Piece) -> str:
        at = piece.scenario
        return f"{self.fingerprints[at]} {self.contents[at]} {piece.start} {piece.stop}"

    def write(self, piece: Piece, tally: Tally) -> None:
        content = io.BytesIO()
        np.savez(content, identity=self._identity(piece), arrays=sorted(tally), **tally)
        self.file(piece).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(self.file(piece), content.getvalue())

    def read(self, piece: Piece) -> Tally | None:
        """None for a piece that is absent, damaged, or not this one."""
        try:
            with zipfile.ZipFile(self.file(piece)) as archive:
                # Reading a member whole checks its CRC.
                stored = {
                    name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)))
                    for name in archive.namelist()
                }
            if stored["identity"] == self._identity(piece):
                return {name: stored[name] for name in stored["arrays"].tolist()}
        except Exception:  # damage can raise nearly anything, and costs only the piece
            return None
        return None

    def note_shards(self, shards: int, replicates: int) -> None:
        (self.path / "shards").mkdir(exist_ok=True)
        (self.path / "shards" / f"{shards}-shards-of-{replicates}-replicates").touch()

    def shards(self, replicates: int) -> int | None:
        """Into how many shards a run of this many replicates was last cut."""
        notes = sorted(self.path.glob("shards/*"), key=lambda note: note.stat().st_mtime)
        pattern = re.compile(rf"([1-9]\d{{0,6}})-shards-of-{replicates}-replicates")
        found = [int(match[1]) for note in notes if (match := pattern.fullmatch(note.name))]
        return found[-1] if found else None
