"""Other samplers on our problems. docs/benchmark.md has the method."""
