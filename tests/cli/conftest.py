import pytest

from wdeim._cli.main import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """`run(line, status)` gives what the command printed, and its errors and warnings."""
    monkeypatch.chdir(tmp_path)

    def call(line, status=0):
        try:
            found = main(line.split())
        except SystemExit as stop:
            found = stop.code
        out, err = capsys.readouterr()
        assert found == status, err
        return out, err

    return call
