"""Runs the manual's blocks, and writes what they print and draw into the manual.

python -m tests.manual.outputs [PAGE ...]
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from tests.manual.blocks import LANGUAGES, PAGES, make_demo, pictures, run_page


def refresh(page, language, demo, folder):
    """Output that still agrees is left as it is, with its `...`."""
    text = page.read_text(encoding="utf-8")
    for step, printed in reversed(run_page(page, language, demo, folder)):
        if step.agrees_with(printed):
            continue
        if step.place is None:
            print(f"{page}: this block has no room for its output\n{step.code}{printed}")
        else:
            text = text[: step.place.start] + printed + text[step.place.stop :]
    page.write_text(text, encoding="utf-8")
    for picture in pictures(page) if language == "shell" else ():
        with Image.open(folder / picture.name) as drawn:
            drawn.convert("RGB").quantize(128).save(picture, optimize=True)


if __name__ == "__main__":
    with TemporaryDirectory() as demo:
        make_demo(Path(demo))
        for page in map(Path, sys.argv[1:] or PAGES):
            for language in LANGUAGES:
                with TemporaryDirectory() as folder:
                    refresh(page, language, demo, Path(folder))
