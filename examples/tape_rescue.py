"""Save what can be saved of a tape: python tape_rescue.py FOLDER IMAGE [FURTHER_VOLUME ...]

Every file gets checksums, so that later decay will show. FOLDER/rescue.log says what was found.
"""

import sys
from pathlib import Path

import fitsstream as fs
from fitsstream.stages import checksum, history
from fitsstream.tape import read_tape


def rescue(folder: Path, volumes: list[str]) -> bool:
    """Say whether the tape was whole."""
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / "rescue.log", "a") as log:
        tape = read_tape(*volumes, salvage=True, on_warning=lambda found: print(found, file=log))
        try:
            # A folder gets each file as soon as it ends, so an error at the end takes none back.
            report = (tape | history("Copied from tape") | checksum()).run(folder)
        except fs.FitsError as error:
            print(error, file=log)
            print(f"{error}; see {log.name}", file=sys.stderr)
            return False
    print(f"{report.files} files with {report.hdus} HDUs, all whole")
    return True


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    sys.exit(0 if rescue(Path(sys.argv[1]), sys.argv[2:]) else 1)
