"""Batches, budgets and workers. Nothing here imports PennyLane."""
