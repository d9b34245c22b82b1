"""Finished trials in SQLite, one transaction per batch. docs/study-formats.md has the format."""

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
from ..design.trials import SUCCESS, Job, Outcome
from .algorithms import RAW, SOURCE
from .batches import BatchReport

STORE_FILE = "store.sqlite"
_FORMAT = 2  # a row of format 1 is one of format 2 that has no extras
_OF_JOB, _OF_OUTCOME = 8, 4  # the fields that every row lists; the others are its extras
# What a store that lacks these settings was made with.
_UNSTATED = {"success": SUCCESS, "stopping": "paper"}
_APPLICATION = int.from_bytes(b"HBHT", "big")
_SCHEMA = (
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE runs (id INTEGER PRIMARY KEY, started TEXT NOT NULL, versions TEXT NOT NULL)",
    "CREATE TABLE units (id INTEGER PRIMARY KEY, run INTEGER NOT NULL, hardware TEXT NOT NULL,"
    " seconds REAL NOT NULL, trials TEXT NOT NULL, crc32 INTEGER NOT NULL)",
    f"PRAGMA application_id = {_APPLICATION}",
)
_ELSEWHERE = "nothing was changed; choose another --out"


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
    """Holds the folder's lock while open. With no folder, it lives in memory."""

    def __init__(
        self,
        folder: Path | None,
        settings: dict[str, Any],
        outputs: list[str],
        dropped: Collection[str] = (),
        vet: Callable[["Store"], None] = lambda store: None,
    ) -> None:
        """The trials of the `dropped` algorithms go. If `vet` raises, nothing has changed."""
        self.outcomes: dict[Job, Outcome] = {}
        self.costs: dict[Job, tuple[str, float]] = {}  # hardware, and a share of the batch's time
        self.settings: dict[str, Any] = {}
        self._path = ":memory:" if folder is None else folder / STORE_FILE
        if folder is not None:
            _claim(folder, outputs)
        with self._explained():
            self._db = sqlite3.connect(self._path, timeout=0, isolation_level=None)
        try:
            with self._explained():
                self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
                self._db.execute("BEGIN EXCLUSIVE")
                self._load({prefix + name for name in dropped for prefix in ("", RAW)})
                self._merge(settings)
            vet(self)
            with self._explained():
                started = datetime.datetime.now(datetime.timezone.utc).isoformat(timespec="seconds")
                run = (started, json.dumps(versions()))
                self._run = self._db.execute("INSERT INTO runs VALUES (NULL, ?, ?)", run).lastrowid
                self._db.execute("COMMIT")
        except BaseException:
            self.close()
            raise

    def add(self, jobs: tuple[Job, ...], report: BatchReport) -> None:
        rows = [_row(*pair) for pair in zip(jobs, report.outcomes, strict=True)]
        unit = (self._run, report.hardware, report.seconds, *_sealed(rows))
        with self._explained():
            self._db.execute("INSERT INTO units VALUES (NULL, ?, ?, ?, ?, ?)", unit)
        self._remember(
            report.hardware, report.seconds, list(zip(jobs, report.outcomes, strict=True))
        )

    def refusal(self, cause: str, remedy: str) -> StoreError:
        return StoreError(f"{self._path} holds {cause}; {_ELSEWHERE}, or {remedy}")

    def close(self) -> None:
        self._db.close()

    def _remember(self, hardware: str, seconds: float, trials: list[tuple[Job, Outcome]]) -> None:
        cost = hardware, seconds / max(len(trials), 1)
        for job, outcome in trials:
            self.outcomes.setdefault(job, outcome)
            self.costs.setdefault(job, cost)

    def _load(self, dropped: set[str]) -> None:
        def value(query: str) -> Any:
            return self._db.execute(query).fetchone()[0]

        if value("SELECT count(*) FROM sqlite_master") == 0:
            for statement in _SCHEMA:
                self._db.execute(statement)
        if value("PRAGMA application_id") != _APPLICATION:
            raise StoreError(f"{self._path} is not the store of a study; {_ELSEWHERE}")
        if (version := value("PRAGMA user_version")) > _FORMAT:
            raise StoreError(f"{self._path} has format {version}; upgrade torchsparse-hb to use it")
        if value("PRAGMA integrity_check") != "ok":
            raise sqlite3.DatabaseError("its pages are inconsistent")
        self._db.execute(f"PRAGMA user_version = {_FORMAT}")
        batches = "SELECT id, hardware, seconds, CAST(trials AS BLOB), crc32 FROM units ORDER BY id"
        for number, hardware, seconds, trials, checksum in self._db.execute(batches).fetchall():
            if zlib.crc32(trials or b"") != checksum:
                raise sqlite3.DatabaseError(f"batch {number} fails its checksum")
            rows = json.loads(trials)
            if len(kept := [row for row in rows if row[0] not in dropped]) < len(rows):
                seconds *= len(kept) / len(rows)
                change = "UPDATE units SET seconds = ?, trials = ?, crc32 = ? WHERE id = ?"
                self._db.execute(change, (seconds, *_sealed(kept), number))
            self._remember(hardware, seconds, [_trial(row) for row in kept])
        self._db.execute("DELETE FROM units WHERE trials = '[]'")

    def _merge(self, settings: dict[str, Any]) -> None:
        pairs = self._db.execute("SELECT name, value FROM settings").fetchall()
        stored = _UNSTATED | {name: _parsed(text) for name, text in pairs}
        ran = {job.algorithm for job in self.outcomes}
        for name, value in settings.items():
            given, algorithm = json.loads(json.dumps(value)), name.removeprefix("algorithm ")
            # A setting that has produced no trial yet, such as a solver that crashed, may change.
            if algorithm != name:
                is_binding = algorithm in ran
            else:
                is_binding = any(job.timing or name != "kernel" for job in self.outcomes)
            old = stored.get(name, given) if is_binding else given
            if isinstance(old, dict) and SOURCE not in old:  # which format 1 did not record
                given.pop(SOURCE, None)
            text = json.dumps(given, sort_keys=True)
            if old != given and json.dumps(old, sort_keys=True) != text:  # 1 is 1.0, NaN is NaN
                remedy = "repeat its settings to resume it"
                raise self.refusal(
                    f"a study with {name} = {json.dumps(old, sort_keys=True)}, not {text}",
                    remedy if algorithm == name else f"{remedy}, or {to_rerun(algorithm)}",
                )
            self.settings[name] = given
            self._db.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, text))

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            if "locked" in str(error):
                advice = "is in use by another run; wait for it, or choose another --out"
            elif any(sign in str(error) for sign in ("full", "I/O", "readonly", "unable to open")):
                advice = (
                    f"cannot be written ({error}); finished work is safe, so free some space or "
                    "mend the permissions, and the same command resumes"
                )
            else:
                advice = f"is damaged ({error}); {_ELSEWHERE}, or restore a copy"
            raise StoreError(f"{self._path} {advice}") from None


def to_rerun(algorithm: str) -> str:
    name = algorithm.removeprefix(RAW)
    return f"redo its trials alone with --rerun {shlex.quote(name)} (rerun={name!r} in Python)"


def _row(job: Job, outcome: Outcome) -> list[Any]:
    row: list[Any] = [*job[:_OF_JOB], *outcome[:_OF_OUTCOME]]
    extras: dict[str, Any] = {"setting": job.setting} if job.setting else {}
    for name in Outcome._fields[_OF_OUTCOME:]:
        if (value := getattr(outcome, name)) is not None:
            extras[name] = value
    if extras:
        row.append(extras)
    return row


def _trial(row: list[Any]) -> tuple[Job, Outcome]:
    """The inverse of `_row`."""
    extras = dict(*row[_OF_JOB + _OF_OUTCOME :])
    job = Job._make([*row[:_OF_JOB], extras.pop("setting", "")])
    return job, Outcome(*row[_OF_JOB:][:_OF_OUTCOME], **extras)


def _sealed(rows: list[list[Any]]) -> tuple[str, int]:
    text = json.dumps(rows, separators=(",", ":"))
    return text, zlib.crc32(text.encode())


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        raise sqlite3.DatabaseError("a setting is not JSON") from None


def _claim(folder: Path, outputs: list[str]) -> None:
    """Make the folder, unless it holds results that no store could bring back."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StoreError(f"cannot use {folder} as a folder: {error.strerror}") from None
    store = folder / STORE_FILE
    present = [name for name in outputs if (folder / name).exists()]
    if present and (not store.exists() or store.stat().st_size == 0):
        raise StoreError(
            f"{folder} has {present[0]} but {STORE_FILE} is missing or empty; {_ELSEWHERE}"
        )
