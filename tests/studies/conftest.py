import pytest

from torchsparse_hb.studies.running.worker import Worker


@pytest.fixture
def units_run(monkeypatch):
    units, run = [], Worker.run
    monkeypatch.setattr(Worker, "run", lambda self, d: units.append(d.unit) or run(self, d))
    return units
