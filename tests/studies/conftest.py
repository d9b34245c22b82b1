import pytest

from torchsparse_hb.studies.running.worker import Worker


@pytest.fixture
def batches_run(monkeypatch):
    batches, run = [], Worker.run
    monkeypatch.setattr(Worker, "run", lambda self, d: batches.append(d.batch) or run(self, d))
    return batches
