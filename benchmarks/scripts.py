"""The sides and checks that are Python programs: python -m benchmarks.scripts NAME ARG..."""

import sys


def rustfits_keyword(path: str, keyword: str) -> None:
    import rustfits

    with rustfits.FITS(path) as file:
        print("\n".join(str(hdu.header.get(keyword, "")) for hdu in file))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
