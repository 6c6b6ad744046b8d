"""The package's own policies, which run inside kernels: the named ones, tables and thresholds."""
