"""This package reads text of any compression and encoding, in chunks of whole lines."""
