import io
import sys
from functools import partial

from tqdm import tqdm

from tests.records import fit
from torchisindy import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_long_fit_shows_progress_on_a_terminal(henon, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "tqdm", partial(tqdm, mininterval=0))
    fit(henon[:300], lags="auto")
    assert "choosing lags" in sys.stderr.getvalue()
    assert "0/2 equations settled" in sys.stderr.getvalue()


def test_short_fit_shows_none(henon, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 3600)
    monkeypatch.setattr(sys, "stderr", Terminal())
    fit(henon)
    assert sys.stderr.getvalue() == ""


def test_nothing_is_written_to_a_pipe(henon, monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    fit(henon)
    assert capsys.readouterr() == ("", "")
