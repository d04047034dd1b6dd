"""From files to partitions: readers, the HDF5 store, and the layouts that kernels work on."""
