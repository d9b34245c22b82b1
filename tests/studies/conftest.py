import pytest

from torchsparse_hb.studies.running.worker import Worker


@pytest.fixture
def parcels_run(monkeypatch):
    parcels, run = [], Worker.run
    monkeypatch.setattr(Worker, "run", lambda self, d: parcels.append(d.parcel) or run(self, d))
    return parcels
