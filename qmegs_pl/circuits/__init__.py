"""Hamiltonians, states and the circuits of the Hadamard test."""
