"""Classical simulation of the system register alone."""
