"""The benchmarks behind scripts/bench, and the generated data that they share with the tests."""
