"""The keywords whose type is fixed, for values that are typed at a shell."""

from __future__ import annotations

# The standard fixes the type of these, so OBJECT=3372 is text and EXTVER=two is a mistake.
OF_TEXT = (
    r"DATE.*|ORIGIN|TELESCOP|INSTRUME|OBSERVER|OBJECT|AUTHOR|REFERENC|BUNIT|EXTNAME|HDUNAME"
    r"|CREATOR|FILTER|TIMESYS|(?:TTYPE|TUNIT|TDISP|TDIM|PTYPE|TCTYP|TCUNI)\d+"
    r"|(?:(?:CTYPE|CUNIT|CNAME)\d+|WCSNAME|RADESYS|SPECSYS)[A-Z]?"
)
OF_NUMBERS = (
    r"BSCALE|BZERO|BLANK|DATAM(?:IN|AX)|EXTVER|EXTLEVEL|EPOCH|MJD-OBS|[TP](?:SCAL|ZERO)\d+"
    r"|(?:(?:CRPIX|CRVAL|CDELT|CROTA)\d+|(?:CD|PC|PV)\d+_\d+|EQUINOX|WCSAXES)[A-Z]?"
)
