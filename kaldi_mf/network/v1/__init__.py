"""The networks of format version 1. Stored files must keep their features, so this is frozen."""
