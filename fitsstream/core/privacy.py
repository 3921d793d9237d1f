"""URLs as they may be shown: without a password, or a query, which may be a signature."""

from __future__ import annotations

import re

# A password should have no bare / ? or #. One that has is still a password, unless it is a port.
_LOGIN = r"(?<=://)(?:[^/?#:@\[\s]*:(?!\d*[/?#]).*?@(?=[^@/]*(?:[/?#]|$))|[^/?#]*@)"
_FILE = r"(?i)[\w.+:-]+\.(?:fits?|fts|fz|evt|pha)(?:\.(?:gz|bz2|xz|zz|z))?"


def without_login(url: str) -> str:
    return re.sub(_LOGIN, "", url, count=1)


def file_in_query(url: str) -> tuple[str, str] | None:
    """The parameter and the name, if the query names a FITS file and the path does not."""
    from urllib.parse import parse_qsl

    path, _, query = without_login(url).partition("#")[0].partition("?")
    if not is_file_name(path.rpartition("/")[2]):
        for key, value in parse_qsl(query):
            name = value.partition("?")[0].rpartition("/")[2]
            if is_file_name(name) and name[0] not in ".-" and re.fullmatch(r"[\w-]+", key):
                return key, name
    return None


def is_file_name(name: str) -> bool:
    return re.fullmatch(_FILE, name) is not None


def shown(url: str) -> str:
    """The URL for messages and records. It has no options either."""
    url = without_login(url)
    if re.match(r"(?i)(?:https?|tcp|tls|unix|indi|kafka)://", url):
        return re.sub(r"(?s)[?#].*", "", url)
    return re.sub(r"(?s)[?#][^/=?#]*=.*", "", url)  # in a store, ? and # may be part of a name


def named(url: str) -> str:
    """The same, with the part of the query that says which file is meant."""
    file = file_in_query(url) if "?" in url else None
    return shown(url) + (f"?{file[0]}={file[1]}" if file else "")


def public(source: str) -> str:
    """Any source or destination as it is listed: a path as it is, a URL with its brackets."""
    if not re.match(r"[A-Za-z][\w+.-]*://", source):
        return source
    brackets = re.search(r"(?:\[(?:[^][]|\[[^][]*\])*\])*$", source)
    end = brackets.start() if brackets else len(source)
    return named(source[:end]) + scrubbed(source[end:])


def scrubbed(text: str) -> str:
    """Any text, with the secrets taken out of its URLs."""
    if "://" not in text:
        return text
    text = re.sub(r"(?<=://)[^/\s:@]+:(?![A-Z]+\b|\d+\b)[^/@]* [^/@]*@", "", text)  # with spaces
    return re.sub(r"""[A-Za-z][\w+.-]{0,30}://\S*[^\s'"),;:]""", _harmless, text)


def _harmless(url: re.Match[str]) -> str:
    return named(url[0]) if "?" in url[0] else without_login(url[0])
