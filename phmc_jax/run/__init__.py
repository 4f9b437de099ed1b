"""From a target to a result: the entry points, the devices and the checkpoints."""
