"""Taking one field out of Avro packets that a stranger wrote."""
