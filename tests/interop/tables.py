"""A table with a column of every kind, written by astropy."""

import numpy as np

from tests.support.arrays import objects, saved, table_hdu


def every_kind():
    hdu = table_hdu(
        "ALL",
        {"OBJECT": ("M31", "the target"), "TLMIN1": -5},
        SHORT=("I", [1, -99, 3], {"null": -99, "unit": "count"}),
        U16=("I", np.array([0, 40000, 65535], "u2"), {"bzero": 2**15}),
        U64=("K", np.array([0, 2**63 + 1, 2**64 - 1], "u8"), {"bzero": 2**63}),
        FLUX=("E", [0.1, np.nan, -np.inf], {"unit": "erg/s", "disp": "F8.2"}),
        OK=("L", [True, False, True]),
        BITS=("3X", [[1, 0, 1], [0, 0, 0], [1, 1, 1]]),
        NAME=("8A", ['a,"b"', "", "=1+1"]),
        GRID=("6J", np.arange(18).reshape(3, 2, 3), {"dim": "(3,2)"}),
        Z=("C", [1 + 2j, -1j, 0.5]),
        WAVE=("PD()", objects([np.array([1.5, np.nan]), np.array([]), np.array([3.0])])),
    )
    hdu.header.comments["TTYPE1"] = "what was counted"
    return saved(hdu, checksum=True)


ROWS = {
    "SHORT": [1, None, 3],
    "U16": [0, 40000, 65535],
    "U64": [0, 2**63 + 1, 2**64 - 1],
    "FLUX": [float(np.float32(0.1)), None, -np.inf],
    "OK": [True, False, True],
    "BITS": [[True, False, True], [False] * 3, [True] * 3],
    "NAME": ['a,"b"', "", "=1+1"],
    "GRID": np.arange(18).reshape(3, 2, 3).tolist(),
    "Z": [{"real": 1, "imag": 2}, {"real": 0, "imag": -1}, {"real": 0.5, "imag": 0}],
    "WAVE": [[1.5, None], [], [3.0]],
}
