"""These methods need all rows at once: most update one weight or one dual variable at a time.

So each output is solved by one rank, on a float32 copy of the
entries that it needs from all ranks. The outputs run side by side. Every iteration ends with an
exact evaluation on the partitions, so the proof owes nothing to the copy.
"""
