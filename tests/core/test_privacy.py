import pytest

import fitsstream as fs
from fitsstream.core.privacy import scrubbed, shown
from tests.support import cli, piped
from tests.support.arrays import events, saved
from tests.support.webservers import website


@pytest.mark.parametrize(
    ("url", "public"),
    [
        ("https://me:p@ss@h.test:8/a.fits?sig=1#ca=x", "https://h.test:8/a.fits"),
        ("https://token@h.test/a@b.fits", "https://h.test/a@b.fits"),
        ("https://h.test?mail=a@b.test&sig=1", "https://h.test"),
        ("https://h.test:8/get?mail=a@b.test&sig=1", "https://h.test:8/get"),
        ("https://me:a/b#c?d@h.test/a.fits", "https://h.test/a.fits"),
        ("https://me:two words@h.test/a.fits", "https://h.test/a.fits"),
        ("http://me:pw@[::1]:8/a@b", "http://[::1]:8/a@b"),
        ("http://[::1]:8/a@b", "http://[::1]:8/a@b"),
        ("az://box/a.fits?sv=1&sig=2", "az://box/a.fits"),
        ("s3://sky/a#1?.fits.gz", "s3://sky/a#1?.fits.gz"),
    ],
)
def test_what_is_shown_of_a_url(url, public):
    assert shown(url) == public
    for told in (fs.TransportError("bad", source=url), fs.FitsWarning("code", "bad", url)):
        assert told.source == public


def test_text_keeps_all_but_its_secrets():
    text = "('http://a:b@h/x?s=1') or http://h/get?s=1&f=a.fits: try tcp://:9000#listen"
    clean = "('http://h/x') or http://h/get?f=a.fits: try tcp://:9000#listen"
    assert scrubbed(text) == scrubbed(clean) == clean


@pytest.mark.parametrize("mark", "/?#")
def test_a_password_that_breaks_its_url_is_not_quoted(mark):
    with pytest.raises(fs.UsageError, match="in a password, write") as caught:
        piped(f"http://me:open{mark}sesame@127.0.0.1:1/a.fits")
    assert "open" not in str(caught.value) and "sesame" not in str(caught.value)


def test_a_misplaced_url_is_not_quoted():
    done = cli("pipe", "a.fits", "b.fits", "http://me:sesame@127.0.0.1:1/a.fits?sig=sesame")
    assert done.returncode == 2 and b"127.0.0.1" in done.stderr and b"sesame" not in done.stderr


@pytest.mark.parametrize(
    "words", ["info", "info --json", "header", "header -k NAXIS", "show", "stats", "stats --json"]
)
def test_no_listing_has_the_secrets_of_its_sources(words):
    with website(lambda visit: visit.say(200, saved(events(3)))) as site:
        url = site.url.replace("//", "//me:sesame@") + "/a.fits?sig=sesame"
        done = cli(*words.split(), url, f"{url}[1]")
    assert done.returncode == 0 and b"sesame" not in done.stdout + done.stderr
    assert f"{site.url}/a.fits[1]".encode() in done.stdout
