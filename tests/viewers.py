"""A real browser and the real ParaView."""

import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest

from eit3d.runtime.parallel import serial_environment


def program(*names):
    if not all(map(shutil.which, names)):
        pytest.skip(f"needs {' and '.join(names)} on the PATH")
    return [shutil.which(name) for name in names]


@contextmanager
def browsing(path, folder):
    """The page, copied to a folder away from its own."""
    browser, driver = program("chromium", "chromedriver")
    webdriver = pytest.importorskip("selenium.webdriver")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    flags = "headless disable-gpu disable-quic disable-background-networking disable-component-update disable-sync"
    for flag in flags.split() + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as page:
        page.get(f"file://{shutil.copy(path, folder)}")
        yield page


def pvpython(*arguments):
    display, python = program("xvfb-run", "pvpython")
    done = subprocess.run(
        [display, "-a", "-s", "-screen 0 1280x1024x24 -noreset", python, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=300,
        env=serial_environment() | {"PATH": f"/usr/bin{os.pathsep}{os.environ['PATH']}"},
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def ranges_in_paraview(path, folder):
    """Each time step, with its least and its largest conductivity."""
    (folder / "steps.py").write_text(
        "import sys\nfrom paraview import simple\nsource = simple.OpenDataFile(sys.argv[1])\n"
        "for time in source.TimestepValues:\n"
        "    source.UpdatePipeline(time)\n    print(time, *source.PointData['conductivity'].GetRange())"
    )
    return [list(map(float, line.split())) for line in pvpython(folder / "steps.py", path).splitlines()]
