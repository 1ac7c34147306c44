"""What we ask of the machine: cores and memory, compiled kernels, and files that appear whole."""
