"""Finished trials in SQLite, one transaction per parcel. docs/study-formats.md has the format."""

import contextlib
import datetime
import json
import platform
import sqlite3
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._version import __version__
from ..design.trials import Job, Outcome
from .jobs import Report

STORE_FILE = "store.sqlite"
_FORMAT = 1
_APPLICATION = int.from_bytes(b"HBHT", "big")
_SCHEMA = (
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE runs (id INTEGER PRIMARY KEY, started TEXT NOT NULL, versions TEXT NOT NULL)",
    "CREATE TABLE units (id INTEGER PRIMARY KEY, run INTEGER NOT NULL, hardware TEXT NOT NULL,"
    " seconds REAL NOT NULL, trials TEXT NOT NULL, crc32 INTEGER NOT NULL)",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {_FORMAT}",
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

    def __init__(self, folder: Path | None, settings: dict[str, Any], outputs: list[str]) -> None:
        self.outcomes: dict[Job, Outcome] = {}
        self.costs: dict[Job, tuple[str, float]] = {}  # hardware, and a share of the parcel's time
        self._path = ":memory:" if folder is None else folder / STORE_FILE
        if folder is not None:
            _claim(folder, outputs)
        with self._explained():
            self._db = sqlite3.connect(self._path, timeout=0, isolation_level=None)
        try:
            with self._explained():
                self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
                self._db.execute("BEGIN EXCLUSIVE")
                self._load()
                self._merge(settings)
                started = datetime.datetime.now(datetime.timezone.utc).isoformat(timespec="seconds")
                run = (started, json.dumps(versions()))
                self._run = self._db.execute("INSERT INTO runs VALUES (NULL, ?, ?)", run).lastrowid
                self._db.execute("COMMIT")
        except BaseException:
            self.close()
            raise

    def add(self, jobs: tuple[Job, ...], report: Report) -> None:
        pairs = zip(jobs, report.outcomes, strict=True)
        trials = json.dumps([[*job, *outcome] for job, outcome in pairs], separators=(",", ":"))
        row = (self._run, report.hardware, report.seconds, trials, zlib.crc32(trials.encode()))
        with self._explained():
            self._db.execute("INSERT INTO units VALUES (NULL, ?, ?, ?, ?, ?)", row)
        self._remember(report.hardware, report.seconds, trials)

    def close(self) -> None:
        self._db.close()

    def _remember(self, hardware: str, seconds: float, trials: str) -> None:
        rows, split = json.loads(trials), len(Job._fields)
        for row in rows:
            job = Job(*row[:split])
            self.outcomes.setdefault(job, Outcome(*row[split:]))
            self.costs.setdefault(job, (hardware, seconds / len(rows)))

    def _load(self) -> None:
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
        parcels = "SELECT id, hardware, seconds, CAST(trials AS BLOB), crc32 FROM units ORDER BY id"
        for number, hardware, seconds, trials, checksum in self._db.execute(parcels).fetchall():
            if zlib.crc32(trials or b"") != checksum:
                raise sqlite3.DatabaseError(f"parcel {number} fails its checksum")
            self._remember(hardware, seconds, trials)

    def _merge(self, settings: dict[str, Any]) -> None:
        stored = dict(self._db.execute("SELECT name, value FROM settings").fetchall())
        ran = {f"algorithm {job.algorithm}" for job in self.outcomes}
        for name, value in settings.items():
            text = json.dumps(value, sort_keys=True)
            # A setting that has produced no trial yet, such as a solver that crashed, may change.
            binding = name in ran if name.startswith("algorithm ") else bool(ran)
            if binding and stored.get(name, text) != text and _differs(stored[name], text):
                raise StoreError(
                    f"{self._path} holds a study with {name} = {stored[name]}, not {text}; "
                    f"{_ELSEWHERE}, or repeat its settings to resume it"
                )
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


def _differs(stored: str, given: str) -> bool:
    try:
        return bool(json.loads(stored) != json.loads(given))  # 1 and 1.0 are the same setting
    except ValueError:
        return True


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
