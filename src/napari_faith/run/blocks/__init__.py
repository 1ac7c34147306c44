"""How a run is cut into blocks, and what is done with one."""
