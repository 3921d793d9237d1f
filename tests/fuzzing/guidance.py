"""Letting atheris choose the inputs, by the branches of the package that they reach.

Its bytes are not the input itself, which it would rarely get past the first check. They make the
choices of the target's random generator.
"""

import faulthandler
import gc
import io
import os
import pkgutil
import random
from functools import cache
from importlib import import_module
from types import FunctionType

LONGEST = 512
"""Bytes of choices in one input."""
WATCHED = "fitsstream"
"""The package whose branches are counted."""
_NOT_FUZZED = ("fitsstream.__main__", "fitsstream.cli", "fitsstream.service")


class Steered(random.Random):
    """Takes its choices from `choices` while they last. Bulk noise is never taken from them."""

    def __init__(self, choices):
        super().__init__(0)
        self._choices = io.BytesIO(choices)

    def getrandbits(self, bits):
        drawn = self._choices.read(-(-bits // 8)) if bits <= 64 else b""
        return int.from_bytes(drawn) % (1 << bits) if drawn else super().getrandbits(bits)

    def random(self):
        return self.getrandbits(8) / 256


@cache
def _instrument(atheris):
    [folder] = import_module(WATCHED).__path__
    for module in pkgutil.walk_packages([folder], f"{WATCHED}."):
        if not module.name.startswith(_NOT_FUZZED):
            import_module(module.name)
    for each in gc.get_objects():
        if type(each) is FunctionType and each.__code__.co_filename.startswith(folder):
            atheris.instrument_func(each)


def guided(folder, seed):
    """Prepare, and give a function that calls its argument with one input after another.

    That function never returns. Inputs that reach new code stay in `folder` for the next run.
    """
    import atheris

    _instrument(atheris)
    folder.mkdir(parents=True, exist_ok=True)
    rng = random.Random(seed)
    for number in range(50):
        (folder / f"start-{number}").write_bytes(rng.randbytes(LONGEST // 4))
    # The runner has caps and signal handlers of its own.
    flags = f"-seed={seed % 2**31 + 1} -max_len={LONGEST} -timeout=0 -rss_limit_mb=0 -verbosity=0"

    def drive(attempt):
        faulthandler.enable(os.dup(2))
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # libFuzzer's notes would break up the table
        atheris.Setup(["fuzz", *flags.split(), str(folder)], attempt)
        atheris.Fuzz()

    return drive
