"""Bytes to arrays and back: images, tables, heaps, groups, tiles and checksums."""
