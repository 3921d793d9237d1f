"""The standard's rules. The `verify` stage applies them, and reports in these terms."""

from fitsstream.verify.codes import Severity
from fitsstream.verify.findings import Finding

__all__ = ["Finding", "Severity"]
