"""The store is hpcopt's own HDF5 format for rows. docs/reference/formats.md gives its layout."""
