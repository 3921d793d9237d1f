"""What a batch calls the output of a URL, or of a name with CFITSIO's brackets."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from urllib.parse import parse_qsl

from fitsstream.core.errors import UsageError
from fitsstream.core.privacy import file_in_query, is_file_name, shown
from fitsstream.pipeline.extended_names import is_extended_name
from fitsstream.pipeline.folder import split_suffixes
from fitsstream.transports.endpoints import scheme_of

# Parameters that say who asks, and not what for: S3's, Google's, CloudFront's, Azure's and others.
_PASSES = re.compile(
    r"(?i)x-(?:amz|goog)-.*|.*(?:signature|token|access_?key_?id|api_?key|password)|expires|policy"
    r"|key-pair-id|googleaccessid|temp_url_.*|auth|authz|sig|s[eprtv]|spr|sip|sk(?:oid|tid|[tesv])"
)


def without_brackets(source: str) -> str:
    if is_extended_name(source):
        from fitsstream.interop.cfitsio.brackets import parse_name

        with suppress(UsageError):  # which is the fault of that one file, and reported as such
            return parse_name(source).path
        return source.partition("[")[0] or source
    return source


def absolute(source: str) -> str:
    """The same in any process. A slash in brackets divides numbers, not folders."""
    if scheme_of(source):
        return source
    path = without_brackets(source)
    return os.path.abspath(path) + source[len(path) :]


def _choice(source: str) -> str:
    """What a source says besides its path."""
    path = without_brackets(source)
    query = path.partition("#")[0].partition("?")[2] if _is_web(source) else ""
    asked = [pair for pair in parse_qsl(query, True) if not _PASSES.fullmatch(pair[0])]
    return (repr(asked) if asked else "") + source[len(path) :]


def _is_web(source: str) -> bool:
    return scheme_of(source) in ("http", "https")


def mark_of(source: str) -> str:
    """Stands for the query and the brackets, and is the same in every run."""
    import hashlib

    choice = _choice(source)
    return choice and f"-{hashlib.sha256(os.fsencode(choice)).hexdigest()[:12]}"


def marked(name: str, source: str) -> str:
    stem, suffix = split_suffixes(name)
    return stem + mark_of(source) + suffix


def own_name(source: str) -> str:
    path = without_brackets(source)
    if _is_web(path) and (file := file_in_query(path)):
        return file[1]
    name = os.path.basename(shown(path) if scheme_of(path) else path)
    if _is_web(path) and not is_file_name(name) and _choice(path):  # a service, not a file
        return marked(f"{name.partition('.')[0] or 'file'}.fits", path)
    return name
