"""The store is hpcopt's own HDF5 format for rows. docs/formats.md gives its layout."""
