"""Composing, running and closing pipelines; the writer; the spool; the HDU view."""
