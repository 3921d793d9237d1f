"""The `fitsstream` command starts here."""

import gc


def main() -> None:
    # Imports make many objects and no garbage; the collector would spend a tenth of a short run.
    gc.set_threshold(100_000)
    from fitsstream.cli import main as command

    command.main()


if __name__ == "__main__":
    main()
