"""Pictures of images and tables."""
