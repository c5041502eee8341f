"""One module for each section of docs/benchmarks.md. Each defines `measure(effort) -> Report`."""
