"""A picture of slices through the seeds: the global threshold beside the result."""

# Okabe and Ito's sky blue, yellow and vermilion, which stay apart in every common kind of colour blindness.
KEPT = (86, 180, 233)
ADDED = (240, 228, 66)
REMOVED = (213, 94, 0)
