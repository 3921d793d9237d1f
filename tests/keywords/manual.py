"""The page on keywords, from the table. tests.manual.reference writes it."""

from fitsstream.keywords import roles
from fitsstream.keywords.roles import Role
from fitsstream.keywords.table import rules

OPENING = """\
# Keywords

A stage says what it has changed, and one table makes each keyword right. A keyword that cannot be
made right is removed, and a `keyword-removed` [warning](warnings.md#stages) names it. Keywords that
are not listed here pass as they are. Among those are BUNIT, GAIN and photometric zero points, since
an expression has no units: after `pixels`, use `set` for any that it has changed.

<!-- Made from the code by `python -m tests.manual.reference`. Edit the code. -->

## How keywords are read

| Found | Treated as |
|---|---|
| A number in quotes, or with a `D` exponent | That number |
| An indented keyword, or an equals sign before column 9 | That keyword |
| A keyword given twice | The first is read, and every copy is changed |
| Record-valued cards, such as `DP1 = 'AXIS.1: 1'` | One keyword for each field |
| A keyword of the primary, under INHERIT = T | The extension gets its own, corrected card. If \
one has to be removed, the extension gets all the others, and INHERIT = F |
"""

ROLES = """\
## Roles

An image's role comes from HDUCLAS2 or EXTTYPE, else from an ERRDATA or QUALDATA that names it, else
from a word of its EXTNAME. HDUCLAS3, UTYPE or ERRTYPE says which kind an uncertainty is. A word in
lower case below counts only where the rest of the name is a chip's, so SIGMA_2 is an uncertainty
and STELLAR_SIGMA is not. Any other image is science.

| Role | Known by | `rebin` | `pixels` | `astype` |
|---|---|---|---|---|
{rows}

`rebin` goes by the role even with `--hdu`. `pixels` and `astype` take an HDU for a picture if it is
named, or if no science image comes before it. An uncertainty is multiplied as a linear expression
requires; any other expression leaves it as it was, with a `stale-companion` warning.
[`stack` and `collapse`](reducing.md#stack) combine uncertainties and masks as the method requires.
They average a map, except that a sum of frames has the sum of their exposure maps.

These companions belong to the nearest science image before them that has their shape, their EXTVER
and the rest of their name, as CCD2.ERR has that of CCD2.SCI; SCIDATA can name it. `cutout` and
`rebin` give them that image's grid, so `cutout --sky` cuts each chip's companions with it, and
leaves them whole with it. It does the same for an image of that shape that has no sky of its own.
HST's arrays of one value (NPIXn and PIXVALUE) follow too. A stream is read once, so a companion
that comes before its image cannot follow, and gets a `stale-companion` warning if the two differ.

Some HDUs only describe others. The first two follow their image even if `--hdu` names only that:

| Role | Known by | What becomes of it |
|---|---|---|
| Lookup table | {lookups}, or named by the PSi_0 of a `-TAB` axis | Image stages, \
`map_batches` and your own pass over it unless `--hdu` names it. \
A distortion table's CRVALk and CDELTk follow its image, and its values, which are \
in pixels, are divided by the step. If it comes first, or serves chips that are cut differently, \
it stays as it is, with a `stale-wcs` warning |
| Beams | BEAMS | Keeps the rows of the channels and polarizations that remain, numbered anew, \
with NCHAN and NPOL. Binned channels get the largest of their beams, with a \
`stale-companion` warning |
| Good times | GTI, STDGTI, or HDUCLAS1 = GTI | No change to an image affects it |
"""

TREATMENT = {
    Role.DEVIATION: ("In quadrature", "Times the factor", "Converted"),
    Role.VARIANCE: ("Summed; over n² for a mean", "Times its square", "Converted"),
    Role.INVERSE_VARIANCE: ("As the variance requires", "Over its square", "Converted"),
    Role.MASK: ("Bits ORed, in the same type", "Left alone", "Left alone"),
    Role.MAP: ("Averaged", "Left alone", "Converted"),
}
BY_CLASS = {
    Role.INVERSE_DEVIATION: ("INVRMSE", "As the variance requires", "Over the factor", "Converted"),
    Role.GOOD_PIXELS: ("MASKONE", "1 if all are good", "Left alone", "Left alone"),
}


def row(*cells):
    return f"| {' | '.join(cells)} |"


def page():
    parts = [OPENING]
    for change in dict.fromkeys(rule.change for rule in rules()):
        lines = [f"## {change.title}", "", f"Made by {change.made_by}.", ""]
        lines += [row("Family", "Keywords", "What becomes of them"), "|---|---|---|"]
        lines += [row(x.family, x.keywords, x.outcome) for x in rules() if x.change is change]
        parts.append("\n".join(lines) + "\n")
    rows = [
        row(role.value.capitalize(), ", ".join(words.split()), *TREATMENT[role])
        for role, words in roles.WORDS.items()
    ]
    rows += [
        row(role.value.capitalize(), f"HDUCLAS3 = {kind}", *cells)
        for role, (kind, *cells) in BY_CLASS.items()
    ]
    parts.append(ROLES.format(rows="\n".join(rows), lookups=", ".join(roles.LOOKUP_NAMES)))
    return "\n".join(parts)
