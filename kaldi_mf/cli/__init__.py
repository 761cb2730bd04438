"""One thin main for each executable, and what they share."""
