"""Editors, type checkers and help() see the options that settings.py declares."""

import inspect
import pydoc
import subprocess
import sys

import pytest
from support import ROOT, cli

import eit3d
from eit3d.settings import ALL_OPTIONS, ReconstructionSettings


def test_the_typed_keywords_are_up_to_date():
    assert cli(program=(str(ROOT / "scripts" / "write_options.py"), "--check")).stderr == ""


def test_help_lists_them():
    assert inspect.signature(eit3d.run).parameters.keys() >= ALL_OPTIONS.keys()
    assert inspect.signature(eit3d.reconstruct).parameters["truncation"].default == "auto"
    text = pydoc.render_doc(eit3d.reconstruct)
    assert all(each.help in text for each in ReconstructionSettings.options().values()) and "**options" not in text


@pytest.mark.slow
def test_a_type_checker_finds_a_wrong_one(tmp_path):
    calls = [
        'reconstruct("d.npz", truncation=9, refine="edges").plot(z=0)',
        'reconstruct("d", trunction=9)',
        'run("p", seed="1")',
    ]
    (tmp_path / "user.py").write_text("import eit3d\n" + "".join(f"eit3d.{each}\n" for each in calls))
    arguments = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "user.py"]
    lines = subprocess.run(arguments, cwd=ROOT, capture_output=True, text=True).stdout.splitlines()
    errors = [each.partition("user.py:")[2] for each in lines if ": error:" in each]
    assert len(errors) == 2 and errors[0].startswith("3") and '"trunction"' in errors[0] and '"seed"' in errors[1], (
        lines
    )
