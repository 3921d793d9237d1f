"""Tables to events and back: readers, writers, and the sorter."""
