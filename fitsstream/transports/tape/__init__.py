"""Magnetic tape: drives, the images that stand for reels, and the labels and marks around files."""
