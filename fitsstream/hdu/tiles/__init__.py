"""Tile-compressed HDUs as the images and tables that they hold, and the way back."""
