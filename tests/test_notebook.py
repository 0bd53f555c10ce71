"""The example notebook, in a real Jupyter kernel."""

import os
import re

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from support import ROOT

from eit3d.runtime.parallel import serial_environment

pytestmark = pytest.mark.slow


def test_the_tutorial(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    environment = serial_environment() | {"IPYTHONDIR": os.fspath(tmp_path / "ipython")}
    client = NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}})
    client.km = client.create_kernel_manager()
    client.km.transport, client.km.ip = "ipc", os.fspath(tmp_path / "k")  # so that it opens no port
    client.execute(env=environment, cleanup_kc=True)

    outputs = [each for cell in notebook.cells for each in cell.get("outputs", [])]
    assert sum("image/png" in each.get("data", {}) for each in outputs) == 7
    assert [each.text for each in outputs if each.get("name") == "stderr"] == []
    printed = "".join(each.text for each in outputs if each.get("name") == "stdout")
    direct, refined = map(float, re.search(r"falls from (\S+) to (\S+)", printed).groups())
    assert refined < direct / 3 and "[2.  0.5 1. ]" in printed
    assert float(re.search(r"filter the error is (\S+)", printed)[1]) > direct
    place = np.array(re.search(r"feature is at \[(.*)\]", printed)[1].split(), float)
    assert np.linalg.norm(place - [3, -2, 1]) <= 1
