"""Every example in the README, the docs and the docstrings runs."""

import re
import shlex
import shutil
import textwrap
from pathlib import Path

import pytest

import torchfilter
import torchfilter.metrics
import torchfilter.training
from experiments.recordings import recording
from torchfilter._tool.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("torchfilter/**/*.py"))]


def blocks(page, language):
    return [
        textwrap.dedent(block) for block in re.findall(rf"```{language}\n(.*?) *```", page.read_text("utf-8"), re.S)
    ]


def commands(page):
    return [line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("torchfilter ")]


@pytest.fixture(autouse=True)
def after_make_demo(tmp_path, monkeypatch, float32):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "configs", "configs")
    Path("outputs").mkdir()
    recording(rows=400).to_csv("outputs/demo.csv", index=False)


@pytest.mark.parametrize(
    "example",
    [pytest.param(block, id=f"{page.name}-{k}") for page in PAGES for k, block in enumerate(blocks(page, "python"))],
)
def test_python_examples(example):
    exec(example, {"__name__": "example"})


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_shell_examples(page):
    for command in commands(page):
        assert main(shlex.split(command)[1:]) == 0, command


def test_the_version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"torchfilter {torchfilter.__version__}\n"


def test_the_reference_lists_exactly_the_public_names():
    modules = torchfilter, torchfilter.metrics, torchfilter.training
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert set(re.findall(r"::: (\S+)", (ROOT / "docs" / "api.md").read_text())) == public
