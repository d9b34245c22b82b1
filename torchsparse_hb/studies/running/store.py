"""The SQLite store of finished trials. docs/study-formats.md describes its format."""

import contextlib
import datetime
import json
import platform
import shlex
import sqlite3
import zlib
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._version import __version__
from ..design.trials import SUCCESS_THRESHOLD, Job, Outcome
from .algorithms import RAW_PREFIX, SOURCE_KEY
from .batches import BatchReport

STORE_FILE = "store.sqlite"
_FORMAT = 2
# A stored trial lists this many fields of its job and then of its outcome. In format 2, a dict may
# follow with those of the remaining fields that are set.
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
_UNCHANGED_ADVICE = "nothing was changed; choose another --out"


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

    It locks the folder while it is open. Without a folder, it is kept in memory.

    Attributes:
        outcomes: the outcome of every stored job.
        costs: the hardware that ran each job, and the job's share of its batch's seconds.
    """

    def __init__(
        self,
        folder: Path | None,
        settings: dict[str, Any],
        outputs: list[str],
        rerun: Collection[str] = (),
        validate: Callable[["Store"], None] = lambda store: None,
    ) -> None:
        """Open the store, and delete the trials of the algorithms in `rerun`.

        `outputs` names the files that the study will write. If the stored trials have other
        `settings`, or if `validate` raises, the store is left as it was.
        """
        self.outcomes: dict[Job, Outcome] = {}
        self.costs: dict[Job, tuple[str, float]] = {}
        self.settings: dict[str, Any] = {}
        self._path = ":memory:" if folder is None else folder / STORE_FILE
        if folder is not None:
            _prepare_folder(folder, outputs)
        with self._translate_errors():
            self._db = sqlite3.connect(self._path, timeout=0, isolation_level=None)
        try:
            with self._translate_errors():
                self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
                self._db.execute("BEGIN EXCLUSIVE")
                self._create_or_check_schema()
                self._load_trials(discarded={*rerun, *(RAW_PREFIX + name for name in rerun)})
                self._merge_settings(settings)
            validate(self)
            with self._translate_errors():
                started = datetime.datetime.now(datetime.timezone.utc).isoformat(timespec="seconds")
                run = (started, json.dumps(versions()))
                self._run = self._db.execute("INSERT INTO runs VALUES (NULL, ?, ?)", run).lastrowid
                self._db.execute("COMMIT")
        except BaseException:
            self.close()
            raise

    def add(self, jobs: tuple[Job, ...], report: BatchReport) -> None:
        trials = list(zip(jobs, report.outcomes, strict=True))
        text, checksum = _json_with_checksum([_encode_trial(*trial) for trial in trials])
        values = (self._run, report.hardware, report.seconds, text, checksum)
        with self._translate_errors():
            self._db.execute("INSERT INTO units VALUES (NULL, ?, ?, ?, ?, ?)", values)
        self._remember(report.hardware, report.seconds, trials)

    def conflict_error(self, cause: str, remedy: str) -> StoreError:
        return StoreError(f"{self._path} holds {cause}; {_UNCHANGED_ADVICE}, or {remedy}")

    def close(self) -> None:
        self._db.close()

    def _remember(self, hardware: str, seconds: float, trials: list[tuple[Job, Outcome]]) -> None:
        cost = hardware, seconds / max(len(trials), 1)
        for job, outcome in trials:
            self.outcomes.setdefault(job, outcome)
            self.costs.setdefault(job, cost)

    def _create_or_check_schema(self) -> None:
        def scalar(query: str) -> Any:
            return self._db.execute(query).fetchone()[0]

        if scalar("SELECT count(*) FROM sqlite_master") == 0:
            for statement in _SCHEMA:
                self._db.execute(statement)
        if scalar("PRAGMA application_id") != _APPLICATION_ID:
            raise StoreError(f"{self._path} is not the store of a study; {_UNCHANGED_ADVICE}")
        if (version := scalar("PRAGMA user_version")) > _FORMAT:
            raise StoreError(f"{self._path} has format {version}; upgrade torchsparse-hb to use it")
        if scalar("PRAGMA integrity_check") != "ok":
            raise sqlite3.DatabaseError("its pages are inconsistent")
        self._db.execute(f"PRAGMA user_version = {_FORMAT}")

    def _load_trials(self, discarded: set[str]) -> None:
        """Read every batch, and delete from it the trials of the `discarded` algorithms."""
        query = "SELECT id, hardware, seconds, CAST(trials AS BLOB), crc32 FROM units ORDER BY id"
        for batch_id, hardware, seconds, text, checksum in self._db.execute(query).fetchall():
            if zlib.crc32(text or b"") != checksum:
                raise sqlite3.DatabaseError(f"batch {batch_id} fails its checksum")
            rows = json.loads(text)
            kept = [row for row in rows if row[0] not in discarded]
            if len(kept) < len(rows):
                seconds *= len(kept) / len(rows)
                update = "UPDATE units SET seconds = ?, trials = ?, crc32 = ? WHERE id = ?"
                self._db.execute(update, (seconds, *_json_with_checksum(kept), batch_id))
            self._remember(hardware, seconds, [_decode_trial(row) for row in kept])
        self._db.execute("DELETE FROM units WHERE trials = '[]'")

    def _merge_settings(self, settings: dict[str, Any]) -> None:
        """Store the settings, unless one differs from that under which stored trials ran."""
        pairs = self._db.execute("SELECT name, value FROM settings").fetchall()
        stored = _IMPLIED_SETTINGS | {name: _parse_setting(text) for name, text in pairs}
        for name, value in settings.items():
            given = json.loads(
                json.dumps(value)
            )  # This is the form in which it would be read back.
            # A setting that has produced no trial yet, such as a solver that crashed, may change.
            if name in stored and self._has_trials_that_depend_on(name):
                if isinstance(stored[name], dict) and SOURCE_KEY not in stored[name]:
                    given.pop(SOURCE_KEY, None)  # Format 1 did not record a solver's source.
                self._check_unchanged(name, stored[name], given)
            self.settings[name] = given
            text = json.dumps(given, sort_keys=True)
            self._db.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, text))

    def _has_trials_that_depend_on(self, setting: str) -> bool:
        if setting.startswith("algorithm "):
            algorithm = setting.removeprefix("algorithm ")
            return any(job.algorithm == algorithm for job in self.outcomes)
        if setting == "kernel":
            return any(job.timing for job in self.outcomes)
        return bool(self.outcomes)

    def _check_unchanged(self, setting: str, stored: Any, given: Any) -> None:
        stored_text, given_text = (json.dumps(value, sort_keys=True) for value in (stored, given))
        # 1 equals 1.0 only as a value, and NaN equals NaN only as text.
        if stored == given or stored_text == given_text:
            return
        remedy = "repeat its settings to resume it"
        if setting.startswith("algorithm "):
            remedy += f", or {rerun_advice(setting.removeprefix('algorithm '))}"
        cause = f"a study with {setting} = {stored_text}, not {given_text}"
        raise self.conflict_error(cause, remedy)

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
                advice = f"is damaged ({error}); {_UNCHANGED_ADVICE}, or restore a copy"
            raise StoreError(f"{self._path} {advice}") from None


def rerun_advice(algorithm: str) -> str:
    name = algorithm.removeprefix(RAW_PREFIX)
    return f"redo its trials alone with --rerun {shlex.quote(name)} (rerun={name!r} in Python)"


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
            f"{folder} has {present[0]} but {STORE_FILE} is missing or empty; {_UNCHANGED_ADVICE}"
        )
