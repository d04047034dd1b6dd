"""A back end loads data and sums tasks. `interface` says what the rest of hpcopt may ask of one."""
