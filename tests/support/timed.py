"""Event lists and good times, written and read by astropy."""

import numpy as np
from astropy.io import fits

import fitsstream as fs
from tests.support import astropy_open, ragged
from tests.support.arrays import table_hdu


def first_hdu(**cards):
    return fits.PrimaryHDU(header=fits.Header(cards))


def photons(times, **cards):
    return table_hdu("EVENTS", cards, TIME=("D", np.array(times, float)))


def good(intervals, name="GTI", form="D", **cards):
    starts, stops = np.reshape(intervals, (-1, 2)).T
    return table_hdu(name, cards, START=(form, starts), STOP=(form, stops))


def values(data, hdu, column):
    with astropy_open(bytes(data)) as hdus:
        return [np.asarray(cell).tolist() for cell in hdus[hdu].data[column]]


def run(data, *stages):
    """The output of a pipe that is fed in ragged chunks, and its warnings by their codes."""
    pipeline, out, said = fs.read(ragged(data, most=20_000)), bytearray(), {}
    for each in stages:
        pipeline |= each
    for warning in pipeline.run(out).warnings:
        said[warning.code] = said.get(warning.code, "") + warning.message
    return bytes(out), said
