"""The gates and tapes of the Hadamard test."""
