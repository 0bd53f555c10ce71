"""What a user sees before and during the work: previews, values as they were read, help and status lines."""

import os
import pty
import re
import subprocess
from contextlib import suppress

import pytest
from matplotlib.image import imread
from support import FAST_FLAGS, ROOT, cli, command, run_here

from eit3d.cli.parser import build_parser
from eit3d.runtime.parallel import serial_environment

pytestmark = pytest.mark.slow


def test_show(rings, small_file, tmp_path):
    shapes = set()
    for ranks, arguments in [(1, ["--tank", rings]), (2, ["act5-sphere", "--tank", "act5-box"]), (1, [small_file])]:
        assert cli("show", *arguments, "-o", tmp_path / "a.png", ranks=ranks).stdout.count("Wrote") == 1
        shapes.add(imread(tmp_path / "a.png").shape)
    assert len(shapes) == 3
    assert "did you mean 'heart-lungs'" in run_here("show", "heart-lung", "-o", tmp_path / "b.png", status=2).stderr
    assert "must end in .png" in run_here("show", "shell", "-o", tmp_path / "b.vtu", status=2).stderr
    assert [each.name for each in tmp_path.iterdir()] == ["a.png"]


def test_info_says_how_columns_were_read(tmp_path):
    (path := tmp_path / "d.csv").write_text("a,b,m,n,current,voltage,note\n,,,,mA,millivolts\n1,2,3,4,2,500,loose\n")
    printed = run_here("info", path).stdout
    assert "current as mA, voltage as mV; not used: note" in printed and "up to 0.5" in printed and "2 mA" in printed
    assert "truncation M" in run_here("info", ROOT / "tests" / "stored" / "v1" / "tank-result").stdout


def test_a_dry_run_shows_every_value(rings, tmp_path):
    (tmp_path / "p.toml").write_text(
        'units="mm"\nbackground=0,2\n[[inclusion]]\nshape="ball"\ncenter=[1;2;3,5]\nradius=12,5\nconductivity=1'
    )
    (tmp_path / "s.toml").write_text(f'phantoms = "p.toml"\ntanks = "{rings}"\nsnr = 1e3\ntruncation = [7,5; "auto"]')
    printed = re.sub(" +", " ", run_here("study", tmp_path / "s.toml", "--dry-run").stdout)
    for each in (
        "snr 1000\n",
        "truncation 7.5; auto\n",
        "center (1, 2, 3.5), radius 12.5",
        "5 at (0, 10, -3) cm, radius 0.7 cm",
    ):
        assert each in printed


def test_the_help_explains_symbols_before_it_uses_them():
    commands = build_parser()._subparsers._group_actions[0].choices
    for name, parser in commands.items():
        text = " ".join(parser.format_help().split())
        everyday = text.partition("tuning the method")[0]
        assert not re.search(r"(?<![-'\w])(t|q|xi|zeta)\b", everyday), name
        if "--zeta" in text:
            assert text.index("--truncation") < text.index("scattering transform t") < text.index("--zeta")


def on_a_terminal(arguments):
    ours, theirs = pty.openpty()
    environment, shown = serial_environment() | {"TERM": "xterm", "COLUMNS": "100"}, b""
    with subprocess.Popen(arguments, stdin=subprocess.DEVNULL, stdout=theirs, stderr=theirs, env=environment) as job:
        os.close(theirs)
        with suppress(OSError):  # which is how a terminal ends
            while piece := os.read(ours, 65536):
                shown += piece
    os.close(ours)
    assert job.returncode == 0, shown
    return shown.decode()


@pytest.mark.parametrize("ranks", [1, 2])
def test_every_stage_has_a_status_line(tmp_path, ranks):
    code = (
        "import sys, time; from eit3d.cli.main import main; from eit3d.direct import search\n"
        "sample = search.sample_transform; search.sample_transform = lambda *a: (time.sleep(2), sample(*a))[1]\n"
        "sys.exit(main())"
    )
    arguments = ["run", "shell", "--degree", 4, "--mesh-size", 0.4, "--truncation", 3, *FAST_FLAGS, "-o", tmp_path]
    shown = on_a_terminal(command(*arguments, ranks=ranks, program=("-c", code)))
    if ranks > 1:
        assert shown.count("Computing the scattering transform ...") == 1
    else:
        stages = (
            "Meshing the phantom",
            "Simulating",
            "Telling signal",
            "Computing the scattering",
            "Checking",
            "Writing",
            "Wrote",
        )
        assert sorted(stages, key=shown.index) == list(stages)
