"""Every threshold and cost that the choice of a plan rests on, each with its reason."""

# Up to this many entries warm-up learns a dense mass well, so that no fitted structure pays.
LEARNED_WELL = 64
# Up to this many entries warm-up can still learn a dense mass, which tiles would rule out.
LEARNED_AT_ALL = 1024
# Up to this many a product with a dense basis costs no more than the rest of a leapfrog step.
LARGEST_DENSE = 512
# A low-rank correction costs two products with this many rows a step, and a QR to fit.
MOST_ROWS = 2048
# A wide classifier's mass is as large as its design, and takes one SVD of it, up to this size.
LARGEST_DESIGN = 2**22
# Entries without a penalty follow the others by a dense map, so there may be only a few.
MOST_FREE = 32
# An f of the user's with more such entries than an intercept and a noise level may well be
# hierarchical. Its Hessian at one point is then far from typical, and a basis that mixed entries
# by it would hide their scales from warm-up. They are only scaled, and the mass learns the rest.
MOST_TRUSTED_FREE = 2
# The work of a banded transform grows with the square of its bandwidth.
WIDEST_BAND = 8
# A Fourier or cosine basis spreads each entry's curvature over its neighbours, so the curvatures
# may differ by at most this factor.
MAX_CONTRAST = 3.0
# Up to this length a dense basis for each axis of an image costs no more than a fast transform.
LONGEST_FITTED_AXIS = 256
# A transform gathers a sharded position on each device, which is affordable up to this size.
LARGEST_GATHERED = 2**22

# The time of a leapfrog step under a transform, over that of a plain step. It is one under a
# periodic operator, whose own FFTs then serve the transform too.
TRANSFORM_COST = 3.0
# The same for tiles, which pay for frozen lines, for one more force, and for cutting slow modes.
TILE_COST = 1.5

# The sides of a tile that are tried, in widths of the frozen lines between tiles.
TILE_SIDES = (8, 16, 32, 64, 128)
# Those that are tried where the curvatures are traced. The first lies between the two that images
# most often get, because a tile that is too large costs little and one that is too small much.
BLIND_TILE_SIDES = (12, 8)
# The frozen lines may hold a tile's slowest mode this many times as firmly as the data do.
MAX_PINNING = 2
# With fewer tiles, one test for all allows nearly the same step.
FEWEST_TILES = 16
# Below this many entries, moving the hyperparameters with the signal always beat drawing in turn.
FEWEST_FOR_GIBBS = 2**15
# Traced data are replaced by stand-ins to measure the curvature, unless they are larger than this.
LARGEST_STAND_IN = 2**24

# The user is warned if a structure that cannot be used would be this many times quicker.
LARGE_LOSS = 10

# Iterations of warm-up. Samplers of one step learn less from an iteration, so they get more.
WARMUP = 400
ONE_STEP_WARMUP = 4000
# From this many entries on, the tiles show the step and the length in a third of the iterations.
MANY_TILED_ENTRIES = 2**18

# Under a horseshoe, the curvature of f is kept as a matrix up to this many entries: 26 MB.
LARGEST_CURVATURE = 2560
