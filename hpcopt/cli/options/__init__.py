"""These modules declare the options that commands share, and check them against each other."""
