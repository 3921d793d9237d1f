"""Makes the parts of the manual that come from the code, and checks the rest against it."""
