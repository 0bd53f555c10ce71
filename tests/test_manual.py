"""The manual's examples run, and its links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

from eit3d.runtime.parallel import serial_environment

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"(?ms)^```(python|sh|toml)\n(.*?)^```", page.read_text())


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_examples(page, tmp_path):
    environment = serial_environment() | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for language, text in blocks(page):
        if language == "toml":
            (tmp_path / text.splitlines()[0].removeprefix("# ")).write_text(text)
            continue
        program = [sys.executable, "-c"] if language == "python" else ["bash", "-ec"]
        options = {"input": "", "capture_output": True, "text": True, "timeout": 600}
        done = subprocess.run([*program, text], cwd=tmp_path, env=environment, **options)
        assert done.returncode == 0 and done.stdout and "warning" not in done.stderr.lower(), done.stderr


def test_links():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", path.read_text().lower())
                assert anchor in [heading.replace(".", "").replace(" ", "-") for heading in headings], (
                    f"{page.name} links to {anchor}"
                )
