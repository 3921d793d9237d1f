"""Waiting, with an event loop or without: the Runtimes, the pool of threads, and the queue."""
