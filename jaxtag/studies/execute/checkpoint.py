"""The folder in which a run keeps its finished pieces. Its layout is promised for good."""

import io
import json
import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxtag import version
from jaxtag.engine.problem import Floats, is_ours, unwrapped
from jaxtag.errors import InputError
from jaxtag.studies.analyse.plan import Plan
from jaxtag.studies.execute.pieces import PartialSums, Piece
from jaxtag.studies.execute.streams import depends_on_numpy, streams
from jaxtag.studies.spec.digest import digest
from jaxtag.tables.writing import write_atomically

FORMAT = 1
MANIFEST = "manifest.json"
SHORT = 16  # the digits of a fingerprint that name its folder
#: The settings that decide a piece, beside the models and the design. A new setting may join a
#: fingerprint only where it differs from its default, or older folders would be refused.
DECISIVE = ("seed", "parameters", "derive", "tests", "intervals", "level", "c_hat", "by")


def fingerprint(plan: Plan) -> str:
    """The same for the same scenario, whatever its label and wherever its files lie."""
    truth, scenario = plan.truth, plan.scenario
    analyses = [model.analysis for model in plan.job.models]
    problems = [truth.problems[0], *(a.shares[0].batch.problems[0] for a in analyses)]
    return digest(
        {
            "models": [[analysis.name, analysis.model] for analysis in analyses],
            "equations": [
                type(unwrapped(p.equations)) for p in problems if not is_ours(p.equations)
            ],
            "design": [truth.design.table, sorted(truth.design.observed)],
            "truth": [truth.model, truth.values, truth.origin, truth.dispersion],
            **{name: scenario[name] for name in DECISIVE},
            **(
                {"resamples": scenario["bootstrap_replicates"]}
                if scenario["intervals"] == "bootstrap"
                else {}
            ),
        }
    )


class Entry(NamedTuple):
    """What the run that began a folder chose for a scenario. Every later run keeps to it."""

    piece_size: int
    centres: Floats


class Manifest(NamedTuple):
    release: str
    entries: dict[str, Entry]  # by fingerprint
    numpy: str | None  # the release that began it, which 1.0.0 did not record
    streams: str | None


def _manifest(path: Path) -> Manifest | None:
    """None if it is absent or damaged."""
    try:
        stored = json.loads(path.read_bytes())
        is_newer, release = stored["format"] > FORMAT, str(stored.get("jaxtag"))
        entries = {
            own["fingerprint"]: Entry(own["piece_size"], np.array(own.get("centres", []), float))
            for own in (() if is_newer else stored["scenarios"])
        }
    except (FileNotFoundError, ValueError, KeyError, TypeError, RecursionError):
        return None
    if is_newer:
        raise InputError(
            f"{path.parent} has format {stored['format']}, and this release reads up to "
            f"{FORMAT}. Upgrade jaxtag."
        )
    sound = (type(n) is int and n > 0 and np.isfinite(c).all() for n, c in entries.values())
    return (
        Manifest(release, entries, stored.get("numpy"), stored.get("streams"))
        if all(sound)
        else None
    )


def _is_foreign(path: Path, prints: Sequence[str]) -> bool:
    """Without a sound manifest, the pieces show whose folder it is."""
    present = {own.name for own in path.glob("pieces/*") if own.is_dir()}
    if not present:
        return (path / MANIFEST).exists()
    return not present <= {own[:SHORT] for own in prints}


def is_from_first_release(path: Path) -> bool:
    stored = _manifest(path / MANIFEST) if path.is_dir() else None
    return stored is not None and stored.release == "1.0.0"


def about_streams(path: Path, plans: Sequence[Plan]) -> str | None:
    """A note if the folder's pieces may have come from other random numbers than today's."""
    stored = _manifest(path / MANIFEST)
    if stored is None or stored.streams == streams():
        return None
    if not any(depends_on_numpy(plan.job) for plan in plans):
        return None
    change = "does not record its NumPy, whose random numbers may differ from"
    if stored.streams:
        change = f"was begun with NumPy {stored.numpy}, whose random numbers differ from"
    return (
        f"{path} {change} those of NumPy {np.__version__}. The measures stay valid, but need not "
        "match those of one unbroken run, and a replay may show another table than was fitted."
    )


def require_same_draws(path: Path, plan: Plan, replicate: int) -> None:
    """Refuse to replay a replicate that the run in `path` drew from other random numbers."""
    for file in path.glob(f"pieces/{fingerprint(plan)[:SHORT]}/*-*.npz"):
        ends = re.fullmatch(r"(\d+)-(\d+)", file.stem)
        if ends and int(ends[1]) <= replicate <= int(ends[2]) and zipfile.is_zipfile(file):
            with np.load(file) as piece:
                recorded = str(piece["streams"]) if "streams" in piece else None
            if recorded == streams() or not depends_on_numpy(plan.job):
                return
            reason = "drew with other random numbers than" if recorded else "may not have used"
            raise InputError(
                f"The run in {path} {reason} those of NumPy {np.__version__}, so a replay could "
                "show a table that was never fitted. Install the run's NumPy, or leave out the "
                "folder."
            )
    raise InputError(f"{path} holds no replicate {replicate} of this scenario.")


def refuse_another_study(path: Path, plans: Sequence[Plan] = ()) -> None:
    """Before results are written into `path`. `plans` are theirs, if they are a simulation's."""
    stored = _manifest(path / MANIFEST) if path.is_dir() else None
    if stored and set(stored.entries) != set(map(fingerprint, plans)):
        raise InputError(
            f"{path} holds a simulation, whose results these would replace. It was left as it is. "
            "Choose another folder."
        )


@dataclass(frozen=True, eq=False)
class Checkpoint:
    path: Path
    plans: Sequence[Plan]  # with the folder's own centres
    fingerprints: Sequence[str]
    contents: Sequence[str]  # a digest of the rows in each scenario's pieces
    sizes: Sequence[int]
    release: str | None  # the one that began it, or None if it has no sound manifest yet

    @classmethod
    def open(cls, path: Path, plans: Sequence[Plan], sizes: Sequence[int]) -> "Checkpoint":
        """A new folder, or one of the same study. Nothing is written until `start`."""
        if path.exists() and not path.is_dir():
            raise InputError(f"out names a folder, and {path} is a file.")
        prints = [fingerprint(plan) for plan in plans]
        # Another shard may be starting the folder just now, so look for strangers first.
        is_foreign, stored = _is_foreign(path, prints), _manifest(path / MANIFEST)
        if is_foreign if stored is None else set(stored.entries) != set(prints):
            raise InputError(
                f"{path} holds a different study, and was left as it is. Choose another folder. "
                "To resume or extend that study, keep its seed, scenarios, tests and intervals."
            )
        contents = [digest([plan.job.row_keys, plan.job.test_keys]) for plan in plans]
        if stored is None:
            return cls(path, plans, prints, contents, sizes, None)
        entries = [stored.entries[own] for own in prints]
        plans = [
            replace(plan, job=replace(plan.job, centres=centres))
            if centres.shape == plan.job.centres.shape
            else plan
            for plan, (_, centres) in zip(plans, entries, strict=True)
        ]
        return cls(path, plans, prints, contents, [e.piece_size for e in entries], stored.release)

    def start(self) -> None:
        if self.release is not None:
            return
        scenarios = [
            {"scenario": str(plan.scenario.label), "fingerprint": own, "piece_size": size}
            | {"centres": plan.job.centres.tolist()}
            for plan, own, size in zip(self.plans, self.fingerprints, self.sizes, strict=True)
        ]
        manifest = {"format": FORMAT, "jaxtag": version.__version__, "scenarios": scenarios}
        manifest |= {"numpy": np.__version__, "streams": streams()}
        self.path.mkdir(parents=True, exist_ok=True)
        write_atomically(self.path / MANIFEST, json.dumps(manifest, indent=1) + "\n")

    def file(self, piece: Piece) -> Path:
        own = self.path / "pieces" / self.fingerprints[piece.scenario][:SHORT]
        return own / f"{piece.start + 1}-{piece.stop}.npz"

    def _identity(self, piece: Piece) -> str:
        at = piece.scenario
        return f"{self.fingerprints[at]} {self.contents[at]} {piece.start} {piece.stop}"

    def write(self, piece: Piece, sums: PartialSums) -> None:
        content = io.BytesIO()
        np.savez(
            content, identity=self._identity(piece), arrays=sorted(sums), streams=streams(), **sums
        )
        self.file(piece).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(self.file(piece), content.getvalue())

    def read(self, piece: Piece) -> PartialSums | None:
        """None for a piece that is absent, damaged, or not this one."""
        try:
            with zipfile.ZipFile(self.file(piece)) as archive:
                # Reading a member whole checks its CRC.
                stored = {
                    name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)))
                    for name in archive.namelist()
                }
            centres = self.plans[piece.scenario].job.centres
            is_centred = np.array_equal(stored.get("centres", centres), centres)
            if stored["identity"] == self._identity(piece) and is_centred:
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
