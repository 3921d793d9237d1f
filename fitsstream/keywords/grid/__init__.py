"""The families of keywords that follow an image's pixel grid."""
