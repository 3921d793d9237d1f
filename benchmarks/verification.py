"""The jobs that verify. Run as a module, with a path, this is the peer for checksums."""

import sys

from benchmarks.job import Job

JOBS = {
    "checksum": Job(
        "Verify the checksums of events",
        "fitsio",
        ("events.fits",),
        "fitsstream verify --checksums-only events.fits > ours",
        "python -m benchmarks.verification events.fits > peer",
        "cmp ours peer",
        ratio=0.4,
    ),
    "verify": Job(
        "Verify many in full",
        "`fitsverify`",
        ("many.fits",),
        "fitsstream verify many.fits > ours",
        "fitsverify -q many.fits > peer",
        "grep -q ': ok' ours && grep -q 'verification OK' peer",
        ratio=2.0,
    ),
    "verify-events": Job(
        "Verify events in full",
        "`fitsverify`",
        ("events.fits",),
        "fitsstream verify events.fits > ours",
        "fitsverify -q events.fits > peer",
        "grep -q ': ok' ours && grep -q 'verification OK' peer",
        ratio=1.0,
    ),
}


def fitsio_checksums(path: str) -> None:
    import fitsio

    with fitsio.FITS(path) as file:
        for hdu in file:
            hdu.verify_checksum()  # raises if a sum is wrong or absent
        print(f"{path}: ok ({len(file)} HDUs, {len(file)} with checksums)")


if __name__ == "__main__":
    fitsio_checksums(sys.argv[1])
