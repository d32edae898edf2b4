"""Batches, jobs, budgets and workers. Nothing here imports PennyLane."""
