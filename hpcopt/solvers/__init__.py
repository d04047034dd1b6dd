"""The driver, directions and line searches, and one file for each method."""
