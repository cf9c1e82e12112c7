import pytest

from airfl_lightning.studies import backend
from airfl_lightning.studies.pool import QueuedPool, attempt


class InProcess(QueuedPool):
    def __init__(self, *_):
        super().__init__()

    def _collect(self, seconds):
        key, job = self._waiting.popleft()
        return [(key, attempt(job))]

    def _dispatch(self):
        pass

    _stop_running = close = _dispatch


@pytest.fixture(scope="module")
def in_process():
    """Trials run here, which spares each sweep a worker's import of Lightning."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backend, "LocalPool", InProcess)
        yield
