"""Kafka topics as sources and sinks, with a file in each message."""
