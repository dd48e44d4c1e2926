"""How the states move through space: diffusion, wind, borders and kernels."""
