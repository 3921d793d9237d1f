"""Drives, real and simulated, and the images that stand for reels."""
