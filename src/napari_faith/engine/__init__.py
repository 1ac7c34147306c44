"""The engine computes fields of bits, labels and floats block by block, on threads or on a cluster.

`planning.Engine` turns operations on fields into a list of stages, and `driver.Driver` runs the blocks of each stage.
"""
