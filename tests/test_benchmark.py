import json

import numpy as np

from benchmarks import speed
from benchmarks.cases import CASES, Case


def test_the_benchmark_reports_every_contestant_with_its_recovery_rate(tmp_path, monkeypatch):
    monkeypatch.setitem(CASES, "tiny", Case(40, 60, (2, 2), 1000, 10))
    monkeypatch.setattr(speed, "machine_limits", lambda _: {"gemm_flops": 1e11, "read_bytes": 1e10})
    out = tmp_path / "speed.json"
    assert (
        speed.main(["--cases", "tiny", "--device", "cpu", "--repeats", "1", "--out", str(out)]) == 0
    )
    rows = {row["contestant"]: row for row in json.loads(out.read_text())["cases"]["tiny"]}
    assert {"hbhtp", "omp", "NumPy loop, QR", "scikit-learn"} <= set(rows)
    assert all(row["recovered"] >= 0.9 for row in rows.values())
    ratio = rows["scikit-learn"]["microseconds"] / rows["omp"]["microseconds"]
    np.testing.assert_allclose(rows["scikit-learn"]["ratio"], ratio)
