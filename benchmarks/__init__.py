"""Speed, memory and size, each beside a peer measured in the same run. Run `python -m benchmarks`."""
