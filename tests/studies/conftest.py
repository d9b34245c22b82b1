import pytest

from torchsparse_hb.studies.running.worker import Worker


@pytest.fixture
def batches_run(monkeypatch):
    """A list of the batches that workers in this process have run."""
    batches = []
    run = Worker.run

    def recording_run(self, drawn):
        batches.append(drawn.batch)
        return run(self, drawn)

    monkeypatch.setattr(Worker, "run", recording_run)
    return batches
