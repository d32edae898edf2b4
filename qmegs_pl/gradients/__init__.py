"""Derivatives of signals and of fitted peaks, for autograd, JAX and Torch."""
