"""Move the smooth modes of an image on coarser grids."""
