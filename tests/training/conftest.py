import pytest
import torch


@pytest.fixture(autouse=True)
def _seeded_in_an_empty_folder(tmp_path, monkeypatch):
    """Lightning writes its logs and checkpoints to the working folder."""
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
