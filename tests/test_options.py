"""help() and inspect show the options that settings.py declares."""

import inspect
import pydoc

import eit3d
from eit3d.settings import ALL_OPTIONS, ReconstructionSettings


def test_help_lists_them():
    assert inspect.signature(eit3d.run).parameters.keys() >= ALL_OPTIONS.keys()
    assert inspect.signature(eit3d.reconstruct).parameters["truncation"].default == "auto"
    text = pydoc.render_doc(eit3d.reconstruct)
    assert all(each.help in text for each in ReconstructionSettings.options().values()) and "**options" not in text
