"""Whether a store's trials came from the settings and the code that a study has now."""

import json
import re
import shlex
from collections.abc import Collection
from typing import Any

from ..design.problems import DISTRIBUTIONS
from ..fingerprints import REVISION_KEY, SOURCE_KEY
from .algorithms import RAW_PREFIX
from .plan import Plan
from .store import UNCHANGED_ADVICE, Store, StoreError

_KEPT_KEY = "kept on purpose"  # It marks code that has trials from before a change.


def study_settings(plan: Plan, kernel_choice: str) -> dict[str, Any]:
    """Return all that the trials depend on, as it would be read back from a store."""
    settings = {"study": plan.study, **plan.settings, **plan.design.settings()}
    settings |= {"success": plan.rules.success, "stopping": plan.rules.stopping}
    for name, algorithm in plan.algorithms.items():
        settings[f"algorithm {name}"] = algorithm.identity()
    if any(job.timing for job in plan.expected_jobs):
        settings["kernel"] = kernel_choice
    return dict(json.loads(json.dumps(settings)))


def chosen_names(plan: Plan, rerun: Any, keep: Any) -> tuple[list[str], list[str]]:
    """Check the options `rerun` and `keep`, and return each as a list."""
    valid = list(dict.fromkeys(_owners(plan).values()))
    rerun, keep = (list(v) if isinstance(v, list | tuple | set) else [v] for v in (rerun, keep))
    redrawn = [_distribution_owner(plan, name) for name in DISTRIBUTIONS]
    for option, names, others in (("rerun", rerun, redrawn), ("keep", keep, [])):
        if unknown := [name for name in names if name not in (*valid, *others)]:
            raise ValueError(f"{option} names {unknown[0]!r}, but the study has only {valid}")
    if both := [name for name in rerun if name in keep]:
        raise ValueError(f"{both[0]!r} is in both rerun and keep; choose one")
    return rerun, keep


def reconcile(
    store: Store, plan: Plan, settings: dict[str, Any], rerun: list[str], keep: Collection[str]
) -> dict[str, Any]:
    """Discard the trials that are to be rerun, and refuse any others that may be stale.

    Return the settings to store.
    """
    discarded = {name for name in rerun if name in plan.algorithms}
    if plan.study == "success-rate":
        discarded |= {RAW_PREFIX + name for name in discarded}
    store.discard(discarded)
    redraws = any(name not in plan.algorithms for name in rerun)

    owners, causes, accepted = _owners(plan), dict[str, str](), dict(settings)
    for name, given in settings.items():
        if not store.has_trials_that_depend_on(name):
            continue
        if name in DISTRIBUTIONS and _distribution_owner(plan, name) in rerun:
            continue
        if name not in owners:
            _check_same(store, name, given)
        elif not redraws:
            stored = dict(store.settings.get(name, {}))
            was_kept = stored.pop(_KEPT_KEY, False)
            algorithm = plan.algorithms.get(name.removeprefix("algorithm "))
            defaults = {} if algorithm is None else algorithm.defaults()
            cause = _find_change(stored, given, defaults)
            if cause and owners[name] not in keep:
                causes.setdefault(owners[name], cause)
            if cause or was_kept:
                accepted[name] = given | {_KEPT_KEY: True}
    if causes:
        raise _stale_error(store, causes)
    if redraws:  # Every algorithm met the problems that the older function drew.
        store.discard({job.algorithm for job in store.outcomes})
    return accepted


def _owners(plan: Plan) -> dict[str, str]:
    """Return, for each setting that describes code, the name that `rerun` and `keep` know it by."""
    owners = {
        f"algorithm {name}": name.removeprefix(RAW_PREFIX) if algorithm.raw else name
        for name, algorithm in plan.algorithms.items()
    }
    for name in DISTRIBUTIONS:
        if getattr(plan.design, name).fingerprint is not None:
            owners[f"{name} function"] = _distribution_owner(plan, name)
    return owners


def _distribution_owner(plan: Plan, name: str) -> str:
    return f"{name} function" if name in plan.algorithms else name


def _check_same(store: Store, name: str, given: Any) -> None:
    stored = store.settings.get(name, given)
    compared = [stored, given]
    if name in DISTRIBUTIONS:  # A function counts by its fingerprint, and not by its name.
        compared = [re.sub(r"^\w*\(\)", "()", text) for text in compared]
    if not _are_equal(*compared):
        raise StoreError(
            f"{store.path} holds a study with {name} = {json.dumps(stored)}, not "
            f"{json.dumps(given)}; {UNCHANGED_ADVICE}, or repeat its settings to resume it"
        )


def _are_equal(one: Any, other: Any) -> bool:
    # 1 equals 1.0 only as a value, and NaN equals NaN only as text.
    return bool(one == other) or json.dumps(one) == json.dumps(other)


def _find_change(
    stored: dict[str, Any], given: dict[str, Any], defaults: dict[str, Any]
) -> str | None:
    """Say how an algorithm or a distribution may differ from the stored one, if it may."""
    for key in given | stored:
        default = defaults.get(key, "not given")
        before, now = stored.get(key, default), given.get(key, default)
        is_code = key == SOURCE_KEY and key in given
        subject = "its code, or a value that it uses," if is_code else f"its {key}"
        if isinstance(now, dict) and "obstacle" in now:
            return f"{subject} cannot be checked, because of {now['obstacle']}"
        if _are_equal(before, now):
            continue
        if key == REVISION_KEY:
            return "its answers differ between this release and the one that stored them"
        if is_code and not isinstance(before, dict):
            return "the store has no fingerprint of its code"
        if isinstance(before, dict) and isinstance(now, dict):
            for path, digest in now.get("files", {}).items():
                if before.get("files", {}).get(path) != digest:
                    return f"{subject} has changed: it names the file {path}, which differs"
        if isinstance(before, dict) or isinstance(now, dict):
            return f"{subject} has changed"
        return f"{subject} was {before}, and is now {now}"
    return None


def _stale_error(store: Store, causes: dict[str, str]) -> StoreError:
    def option(name: str) -> str:
        names = list(causes)
        return (
            f"--{name} {shlex.join(names)} ({name}={names if names[1:] else names[0]!r} in Python)"
        )

    listed = "; ".join(f"for {name}, {cause}" for name, cause in causes.items())
    return StoreError(
        f"{store.path} holds a study with trials that may be stale: {listed}. Nothing was changed. "
        f"Run those trials again with {option('rerun')}, or, if you know that they still hold, "
        f"keep them with {option('keep')}"
    )
