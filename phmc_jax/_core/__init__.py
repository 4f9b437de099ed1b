"""What every layer shares: pytrees, users' input, tracing, compiling and sharding."""
