"""Pauli sums, states, black boxes and product formulas. Nothing here knows devices or shots."""
