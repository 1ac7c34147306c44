"""Where the blocks are worked on: threads, or a cluster."""
