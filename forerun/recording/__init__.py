"""Plans and recordings on disk, as HDF5."""
