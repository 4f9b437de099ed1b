"""Where chains run: on the cores of a CPU, on one accelerator, or over a mesh."""
