"""Events in motion: stages, the chain that runs and closes them, and the spool."""
