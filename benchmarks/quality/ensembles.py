"""The measurements that solvers need, by ensemble: `python -m benchmarks.quality.ensembles`."""

from typing import Any

from torchsparse_hb.studies import Table, measurements_needed

_KINDS: dict[str, dict[str, Any]] = {
    **{name: {"ensemble": name} for name in ("gaussian", "fourier", "circulant", "sparse")},
    "correlated": {"ensemble": "correlated"},
    **{f"gaussian, {name}": {"nonzeros": name} for name in ("signs", "decaying")},
}

if __name__ == "__main__":
    rows = Table()
    for title, options in _KINDS.items():
        needs = measurements_needed(n=256, k=16, progress=False, **options).needs
        cells = {row["algorithm"]: "{m} ({m_low} to {m_high})".format(**row) for row in needs}
        rows.append({"problems": title} | dict(sorted(cells.items())))
    print(rows)
