"""Running circuits: batches, devices, progress, checkpoints and executors."""
