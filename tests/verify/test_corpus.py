import pytest

from tests.support import corpus_file, corpus_rows
from tests.support.verification import findings

# Where the standard sides against fitsverify, as docs/verify.md explains: the errors that we find.
DIFFERENT = {
    "astropy/random_groups.fits": set(),
    "blackbox-images/tst0014.fits.fz": set(),
    "blackbox-images/testdata.fits.fz": {"column-keyword"},
    "blackbox-images/tst0010.fits.fz": {"bad-descriptor", "data-fill"},
}
ROWS = {row["path"]: row for row in corpus_rows()}


@pytest.mark.parametrize("name", ROWS or ["absent"])
def test_agrees_with_fitsverify_on_whether_there_are_errors(name):
    errors = {each.code for each in findings(corpus_file(name)) if each.severity == "error"}
    theirs = ROWS[name]["fitsverify_errors"] != "0"
    if name in DIFFERENT:
        assert (errors, theirs) == (DIFFERENT[name], not errors)
    else:
        assert bool(errors) == theirs, errors
