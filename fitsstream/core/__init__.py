"""FITS as bytes: cards, headers, layouts, events, Parser and Serializer. No I/O, no numpy."""
