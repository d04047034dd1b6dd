"""These methods save rounds of communication by working on each partition alone."""
