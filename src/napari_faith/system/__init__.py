"""Access to the machine: cores and memory, compiled kernels, locks, and atomic writing of files."""
