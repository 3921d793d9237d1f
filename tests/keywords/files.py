"""Small files of images, and what stages make of them as astropy reads it."""

import io

import numpy as np
from astropy.io import fits

import fitsstream as fs
from tests.support import astropy_open

SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 83.0, "CRVAL2": -5.0}
SKY |= {"CRPIX1": 12.0, "CRPIX2": 9.0, "CDELT1": -0.002, "CDELT2": 0.002}


def counted(*shape, dtype="f4"):
    return np.arange(1, np.prod(shape) + 1, dtype=dtype).reshape(shape)


def named(name, data, *texts, **keywords):
    hdu = fits.ImageHDU(data, fits.Header(keywords), name)
    hdu.header.extend(map(fits.Card.fromstring, texts), unique=False)
    return hdu


def written(*hdus, data=None, **keywords):
    out = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(data, fits.Header(keywords)), *hdus]).writeto(out, "ignore")
    return out.getvalue()


def through(data, *stages):
    """The HDUs that come out, and the text of the warnings."""
    pipeline, out, told = fs.read(data, on_warning=lambda each: told.append(each)), bytearray(), []
    for each in stages:
        pipeline |= each
    pipeline.run(out)
    return astropy_open(bytes(out)), "\n".join(map(str, told))
