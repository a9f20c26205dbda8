import sys

import pytest

from mjfleet.cli.main import main


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs a command in this process, which saves importing torch again. Returns its code and its output."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["mjfleet", *map(str, arguments)])
        try:
            main()
            code = 0
        except SystemExit as stop:
            code = stop.code or 0
        return code, "".join(capsys.readouterr())

    return run
