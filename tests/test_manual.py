"""The manual's examples run, and its links lead somewhere."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

import eit3d
from eit3d.runtime.parallel import serial_environment

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"(?ms)^```(python|sh|toml|csv|text)\n(.*?)^```", page.read_text())


def is_among(line, printed):
    """Whether some line has the same words, and numbers that differ by 3% or the rounding of the last digit at most."""
    words, *numbers = parsed(line)
    near = [
        pytest.approx(float(each), rel=0.03, abs=1.01 * 0.1 ** len(each.partition(".")[2]) * ("." in each) / 2)
        for each in numbers
    ]
    return any(found == words and list(map(float, own)) == near for found, *own in map(parsed, printed.splitlines()))


def parsed(line):
    number = r"(?<![\w.])-?\d+(?:\.\d+)?"
    return re.sub(number, "#", line).split(), *re.findall(number, line)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_examples(page, tmp_path):
    environment = serial_environment() | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    printed = ""
    for language, text in blocks(page):
        if language in ("toml", "csv"):
            (tmp_path / text.splitlines()[0].removeprefix("# ")).write_text(text)
            continue
        if language == "text":
            assert [each for each in text.splitlines() if not is_among(each, printed)] == [], printed
            continue
        program = [sys.executable, "-c"] if language == "python" else ["bash", "-ec"]
        options = {"input": "", "capture_output": True, "text": True, "timeout": 600}
        done = subprocess.run([*program, text], cwd=tmp_path, env=environment, **options)
        assert done.returncode == 0 and done.stdout and "warning" not in done.stderr.lower(), done.stderr
        printed = done.stdout


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eit3d.Eit3dWarning")
@pytest.mark.parametrize("name", sorted(set(eit3d.__all__) - {"__version__"}))
def test_examples_in_docstrings(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(verbose=False)
    for example in doctest.DocTestFinder().find(getattr(eit3d, name), name, globs={"eit3d": eit3d}):
        runner.run(example)
    assert runner.tries > 0 and runner.failures == 0


def test_a_wrong_number_or_word_would_be_noticed():
    found = [
        is_among(each, "a\nerror  0.0985, in 2 steps")
        for each in ("error 0.098, in 2 steps", "error 0.09, in 2 steps", "error 0.098")
    ]
    assert found == [True, False, False]


def test_links():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", path.read_text().lower())
                assert anchor in [re.sub("[.']", "", heading).replace(" ", "-") for heading in headings], (
                    f"{page.name} links to {anchor}"
                )
