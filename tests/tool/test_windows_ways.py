"""What Windows does otherwise: a pipe's legacy encoding, and files that cannot be replaced while they are open."""

import io
import os
import sys
from pathlib import Path

import pytest

from torchfilter._tool.cli import main


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("温度.csv").write_text("t,Ω\n" + "".join(f"{k},{k % 7}.5\n" for k in range(40)), "utf-8")


@pytest.mark.exhaustive
def test_names_that_the_console_cannot_show(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed := io.BytesIO(), "cp1252", write_through=True))
    assert main(["denoise", "温度.csv"]) == 0 and rb"\u03a9" in printed.getvalue()
    assert Path("温度_clean.csv").read_text("utf-8").startswith("t,Ω,Ω_")


def test_an_output_that_is_open(monkeypatch, capsys):
    def refuse(*_):
        raise PermissionError(13, "Access is denied")

    if os.name != "nt":
        monkeypatch.setattr(Path, "replace", refuse)
    Path("held.csv").write_text("old")
    with open("held.csv") as held:
        assert main(["denoise", "温度.csv", "--output", "held.csv"]) == 1 and held.read() == "old"
    assert "held.csv: it cannot be replaced" in capsys.readouterr().err and len(os.listdir()) == 2
