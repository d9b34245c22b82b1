"""The SQLite store of finished trials. docs/study-formats.md describes its format."""

import ast
import contextlib
import datetime
import json
import platform
import re
import sqlite3
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._version import __version__
from ..design.trials import SUCCESS_THRESHOLD, Job, Outcome
from ..fingerprints import REVISION_KEY, stored_value
from .batches import BatchReport

STORE_FILE = "store.sqlite"
_FORMAT = 3
# A stored trial lists this many fields of its job and then of its outcome. From format 2, a dict
# may follow with those of the remaining fields that are set.
_JOB_FIELDS, _OUTCOME_FIELDS = 8, 4
# A store that lacks these settings was made with these values.
_IMPLIED_SETTINGS: dict[str, Any] = {"success": SUCCESS_THRESHOLD, "stopping": "paper"}
_APPLICATION_ID = int.from_bytes(b"HBHT", "big")
_SCHEMA = (
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE runs (id INTEGER PRIMARY KEY, started TEXT NOT NULL, versions TEXT NOT NULL)",
    "CREATE TABLE units (id INTEGER PRIMARY KEY, run INTEGER NOT NULL, hardware TEXT NOT NULL,"
    " seconds REAL NOT NULL, trials TEXT NOT NULL, crc32 INTEGER NOT NULL)",
    f"PRAGMA application_id = {_APPLICATION_ID}",
)
UNCHANGED_ADVICE = "nothing was changed; choose another --out"


class StoreError(OSError):
    """A study's folder is in use, damaged, full, or holds a study with other settings.

    Examples:
        >>> import torchsparse_hb as hb
        >>> small = dict(m=10, n=20, trials=1, out="taken", progress=False)
        >>> _ = hb.studies.parameter_map(seed=0, **small)
        >>> try:
        ...     hb.studies.parameter_map(seed=1, **small)
        ... except hb.studies.StoreError:
        ...     print("it holds another study")
        it holds another study
    """


def versions() -> dict[str, str]:
    packages = {"torchsparse_hb": __version__, "torch": torch.__version__, "numpy": np.__version__}
    return {**packages, "python": platform.python_version()}


class Store:
    """The finished trials of a study. Each batch is one transaction, and one row of `units`.

    It locks the folder while it is open, and changes nothing in it until `start_run`. Without a
    folder, it is kept in memory.

    Attributes:
        outcomes: the outcome of every stored job.
        costs: the hardware that ran each job, and the job's share of its batch's seconds.
        settings: those under which they ran.
    """

    def __init__(self, folder: Path | None, outputs: list[str]) -> None:
        """Open the store. `outputs` names the files that the study will write."""
        self.outcomes: dict[Job, Outcome] = {}
        self.costs: dict[Job, tuple[str, float]] = {}
        self.path = ":memory:" if folder is None else folder / STORE_FILE
        if folder is not None:
            _prepare_folder(folder, outputs)
        with self._translate_errors():
            self._db = sqlite3.connect(self.path, timeout=0, isolation_level=None)
        try:
            with self._translate_errors():
                self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
                self._db.execute("BEGIN EXCLUSIVE")
                version = self._create_or_check_schema()
                for _, hardware, seconds, rows in self._batches():
                    self._remember(hardware, seconds, [_decode_trial(row) for row in rows])
                self.settings = self._read_settings(version)
        except BaseException:
            self.close()
            raise

    def has_trials_that_depend_on(self, setting: str) -> bool:
        """A setting that has produced no trial yet, such as a solver that crashed, may change."""
        if setting.startswith("algorithm "):
            algorithm = setting.removeprefix("algorithm ")
            return any(job.algorithm == algorithm for job in self.outcomes)
        if setting == "kernel":
            return any(job.timing for job in self.outcomes)
        return bool(self.outcomes)

    def discard(self, algorithms: Collection[str]) -> None:
        """Delete the trials of these algorithms."""
        if not algorithms:
            return
        for job in [job for job in self.outcomes if job.algorithm in algorithms]:
            del self.outcomes[job], self.costs[job]
        with self._translate_errors():
            for batch_id, _, seconds, rows in self._batches():
                kept = [row for row in rows if row[0] not in algorithms]
                if len(kept) < len(rows):
                    seconds *= len(kept) / len(rows)
                    update = "UPDATE units SET seconds = ?, trials = ?, crc32 = ? WHERE id = ?"
                    self._db.execute(update, (seconds, *_json_with_checksum(kept), batch_id))
            self._db.execute("DELETE FROM units WHERE trials = '[]'")

    def start_run(self, settings: dict[str, Any]) -> None:
        """Record the settings and versions of this run, and commit what was discarded."""
        self.settings |= settings
        pairs = [(name, json.dumps(value)) for name, value in self.settings.items()]
        started = datetime.datetime.now(datetime.timezone.utc).isoformat(timespec="seconds")
        run = (started, json.dumps(versions()))
        with self._translate_errors():
            self._db.executemany("INSERT OR REPLACE INTO settings VALUES (?, ?)", pairs)
            self._run = self._db.execute("INSERT INTO runs VALUES (NULL, ?, ?)", run).lastrowid
            self._db.execute(f"PRAGMA user_version = {_FORMAT}")
            self._db.execute("COMMIT")

    def add(self, jobs: tuple[Job, ...], report: BatchReport) -> None:
        trials = list(zip(jobs, report.outcomes, strict=True))
        text, checksum = _json_with_checksum([_encode_trial(*trial) for trial in trials])
        values = (self._run, report.hardware, report.seconds, text, checksum)
        with self._translate_errors():
            self._db.execute("INSERT INTO units VALUES (NULL, ?, ?, ?, ?, ?)", values)
        self._remember(report.hardware, report.seconds, trials)

    def close(self) -> None:
        self._db.close()

    def _remember(self, hardware: str, seconds: float, trials: list[tuple[Job, Outcome]]) -> None:
        cost = hardware, seconds / max(len(trials), 1)
        for job, outcome in trials:
            self.outcomes.setdefault(job, outcome)
            self.costs.setdefault(job, cost)

    def _scalar(self, query: str) -> Any:
        return self._db.execute(query).fetchone()[0]

    def _create_or_check_schema(self) -> int:
        """Return the version of the store's format."""
        if self._scalar("SELECT count(*) FROM sqlite_master") == 0:
            for statement in _SCHEMA:
                self._db.execute(statement)
        if self._scalar("PRAGMA application_id") != _APPLICATION_ID:
            raise StoreError(f"{self.path} is not the store of a study; {UNCHANGED_ADVICE}")
        if (version := self._scalar("PRAGMA user_version")) > _FORMAT:
            raise StoreError(f"{self.path} has format {version}; upgrade torchsparse-hb to use it")
        if self._scalar("PRAGMA integrity_check") != "ok":
            raise sqlite3.DatabaseError("its pages are inconsistent")
        return int(version)

    def _batches(self) -> Iterator[tuple[int, str, float, list[list[Any]]]]:
        """Yield the id, hardware, seconds and trials of each batch."""
        query = "SELECT id, hardware, seconds, CAST(trials AS BLOB), crc32 FROM units ORDER BY id"
        for batch_id, hardware, seconds, text, checksum in self._db.execute(query).fetchall():
            if zlib.crc32(text or b"") != checksum:
                raise sqlite3.DatabaseError(f"batch {batch_id} fails its checksum")
            yield batch_id, hardware, seconds, json.loads(text)

    def _read_settings(self, version: int) -> dict[str, Any]:
        pairs = self._db.execute("SELECT name, value FROM settings").fetchall()
        settings = _IMPLIED_SETTINGS | {name: _parse_setting(text) for name, text in pairs}
        if version >= _FORMAT:
            return settings
        # A second run may have raised the format, and nothing records which trials came before it.
        began_as_format_2 = version == 2 and self._scalar("SELECT count(*) FROM runs") == 1
        for name, identity in settings.items():
            if name.startswith("algorithm "):
                identity.update({key: _value_of_repr(value) for key, value in identity.items()})
                is_nonnegative = (
                    identity.get("nonnegative") or "non-negative" in settings["nonzeros"]
                )
                # Under format 1, non-negative OMP could end with fewer than k columns in use.
                if identity["solver"] == "omp" and is_nonnegative and not began_as_format_2:
                    identity[REVISION_KEY] = 0
        return settings

    @contextlib.contextmanager
    def _translate_errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            if "locked" in str(error):
                advice = "is in use by another run; wait for it, or choose another --out"
            elif any(sign in str(error) for sign in ("full", "I/O", "readonly", "unable to open")):
                advice = (
                    f"cannot be written ({error}); finished work is safe, so free some space or "
                    "fix the permissions, and the same command resumes"
                )
            else:
                advice = f"is damaged ({error}); {UNCHANGED_ADVICE}, or restore a copy"
            raise StoreError(f"{self.path} {advice}") from None


def _value_of_repr(stored: Any) -> Any:
    """Read a parameter that formats 1 and 2 stored as its `repr`, if that shows all of it."""
    if not isinstance(stored, str) or "..." in stored:
        return stored
    text = re.sub(r"np\.(?:u?int\d+|float64)\((.*?)\)", r"\1", stored)
    text = re.sub(r"np\.(True|False)_", r"\1", text)
    text = re.sub(r"np\.float32\((.*?)\)", lambda found: str(float(np.float32(found[1]))), text)
    text = re.sub(r"^(?:array|tensor)\(([^.]*)\)$", r"\1", text)  # Fractions are printed rounded.
    try:
        return stored_value(ast.literal_eval(text))
    except (ValueError, SyntaxError):
        return stored


def _encode_trial(job: Job, outcome: Outcome) -> list[Any]:
    row: list[Any] = [*job[:_JOB_FIELDS], *outcome[:_OUTCOME_FIELDS]]
    extras: dict[str, Any] = {"setting": job.setting} if job.setting else {}
    for name in Outcome._fields[_OUTCOME_FIELDS:]:
        if (value := getattr(outcome, name)) is not None:
            extras[name] = value
    if extras:
        row.append(extras)
    return row


def _decode_trial(row: list[Any]) -> tuple[Job, Outcome]:
    end = _JOB_FIELDS + _OUTCOME_FIELDS
    extras = dict(row[end]) if len(row) > end else {}
    job = Job._make([*row[:_JOB_FIELDS], extras.pop("setting", "")])
    return job, Outcome(*row[_JOB_FIELDS:end], **extras)


def _json_with_checksum(rows: list[list[Any]]) -> tuple[str, int]:
    text = json.dumps(rows, separators=(",", ":"))
    return text, zlib.crc32(text.encode())


def _parse_setting(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        raise sqlite3.DatabaseError("a setting is not JSON") from None


def _prepare_folder(folder: Path, outputs: list[str]) -> None:
    """Make the folder. Refuse one with results but no store, since they would be overwritten."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StoreError(f"cannot use {folder} as a folder: {error.strerror}") from None
    store = folder / STORE_FILE
    present = [name for name in outputs if (folder / name).exists()]
    if present and (not store.exists() or store.stat().st_size == 0):
        raise StoreError(
            f"{folder} has {present[0]} but {STORE_FILE} is missing or empty; {UNCHANGED_ADVICE}"
        )
