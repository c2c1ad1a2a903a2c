"""The other programs that the benchmarks run. Each listens on loopback only."""
