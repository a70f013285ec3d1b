"""The last estimate of a run, as `[prior] from` reads it. No pickle is loaded."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from smud_ray.arrays import Floats
from smud_ray.errors import InputError
from smud_ray.inference.pooled.ensemble.basis import Basis, Carried
from smud_ray.store import codec, reader
from smud_ray.store.files import Files, files_at
from smud_ray.study.priors import Prior
from smud_ray.study.spec import StudySpec

# The keys of a line of [parameters] that do not alter its prior.
_BESIDE_THE_PRIOR: Any = {"guess": True, "unit": True, "drifts": True, "correlation": {"points"}}


@dataclass(frozen=True)
class EarlierRun:
    files: Files
    manifest: dict[str, Any]
    window: int

    @classmethod
    def at(cls, place: str, folder: Path) -> Self:
        files = files_at(place if "://" in place else folder / place)
        manifest, window = reader.read_manifest(files), reader.count_windows(files)
        if not window:
            raise InputError(f"{files} has no finished window. Run that study first.")
        return cls(files, manifest, window)

    @property
    def doubt(self) -> str | None:
        warnings = reader.read_record(self.files, self.window)["warnings"]
        return next((w["message"] for w in warnings if w["kind"] == "not_converged"), None)

    def members(self, names: Sequence[str]) -> tuple[Floats, Floats]:
        """Values (k, p), which are NaN for a name that the run lacks, and their weights."""
        import pyarrow as pa
        import pyarrow.parquet as pq

        name = reader.numbered("members", self.window, "parquet")
        try:
            table = pq.ParquetFile(pa.BufferReader(self.files.read(name))).read(use_threads=False)
        except (OSError, pa.ArrowException) as error:
            raise reader.damaged(self.files, name, error) from None
        # The first two columns are the window and the weight.
        columns = dict(zip(table.column_names[2:], table.columns[2:], strict=True))
        weights, absent = table.column(1).to_numpy(), np.full(len(table), np.nan)
        values = np.column_stack([columns[n].to_numpy() if n in columns else absent for n in names])
        return values[weights > 0], weights[weights > 0]

    def has_priors_of(self, study: StudySpec) -> bool:
        return bool(self.manifest.get("prior", {}).get("digest") == lines_digest(study))

    def ensemble(self) -> Basis | None:
        """The posterior as a prior, if the run was linearised by an ensemble."""
        name = reader.checkpoint_name(self.files, self.window)
        saved = reader.read_checkpoint(self.files, name)
        if not saved.startswith(codec.MAGIC):
            return None
        try:
            carried: Carried = codec.decode(saved, {"state": Carried}, lambda _: None)[0]
        except codec.LayoutError:
            return None
        return carried.as_prior()


def lines_digest(study: StudySpec) -> str:
    """Of the priors that the study states itself, in their order and with their files' contents."""
    digest = _files_digest(study)
    for name, spec in study.parameters.items():
        own = spec.model_dump(exclude_defaults=True, exclude=_BESIDE_THE_PRIOR)
        digest.update(repr((name, own)).encode())
    return str(digest.hexdigest()[:16])


def sources_digest(study: StudySpec) -> str | None:
    """Of the files on which the prior rests, so that an edit of one is noticed."""
    digest, settings = _files_digest(study), study.prior
    if settings and settings.earlier:
        run = EarlierRun.at(settings.earlier, study.folder)
        digest.update(run.files.read(reader.numbered("members", run.window, "parquet")))
    return digest.hexdigest()[:16] if settings or study.points else None


def prior_entry(study: StudySpec, prior: Prior) -> dict[str, Any]:
    """What `run.json` keeps of the prior beyond the study's lines, for the report."""
    stated = Prior.of(study.parameters).spread if study.parameters else prior.spread
    replaced = np.flatnonzero(stated != prior.spread)
    return {
        "digest": lines_digest(study),
        "points": {name: points.T.tolist() for name, points in study.points.items()},
        "spreads": {prior.names[i]: float(prior.spread[i]) for i in replaced},
    }


def _files_digest(study: StudySpec) -> Any:
    digest = hashlib.sha256(b"".join(points.tobytes() for points in study.points.values()))
    if study.prior and study.prior.covariance:
        with (study.folder / study.prior.covariance).open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest
