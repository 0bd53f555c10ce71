"""Write eit3d/options.py from the records in eit3d/settings.py. With --check, fail if it is out of date."""

import sys
import textwrap
from pathlib import Path

from eit3d.declaration import Settings
from eit3d.settings import ForwardSettings, NoiseSettings, ReconstructionSettings

HEAD = '''"""The options as keywords, for editors and type checkers.

scripts/write_options.py writes this file from settings.py, which declares them.
"""

from collections.abc import Callable
from typing import Any, TypedDict
'''
TAIL = '''

class RunOptions(ForwardOptions, NoiseOptions, ReconstructionOptions, total=False):
    noise: float | None
    """{}"""
'''


def typed(record: type[Settings]) -> str:
    lines = ["", "", f"class {record.__name__.replace('Settings', 'Options')}(TypedDict, total=False):"]
    for name, option in record.options().items():
        if name != "noise":  # `add_noise` has that as an argument of its own.
            kinds = [option.kind.__name__] if option.kind else []
            kinds += ["Callable[[Any, Any], Any]"] * option.takes_function
            lines.append(
                f"    {name}: {' | '.join([*kinds, *['str'] * bool(option.words and option.kind is not str), 'None'])}"
            )
            lines.append(textwrap.fill(f'"""{option.help}"""', 120, initial_indent="    ", subsequent_indent="    "))
    return "\n".join(lines) + "\n"


def main() -> None:
    path = Path(__file__).resolve().parents[1] / "eit3d" / "options.py"
    records = "".join(map(typed, (ForwardSettings, NoiseSettings, ReconstructionSettings)))
    text = HEAD + records + TAIL.format(NoiseSettings.options()["noise"].help)
    if "--check" not in sys.argv:
        path.write_text(text)
    elif path.read_text() != text:
        sys.exit(f"{path} is out of date; run scripts/write_options.py")


if __name__ == "__main__":
    main()
