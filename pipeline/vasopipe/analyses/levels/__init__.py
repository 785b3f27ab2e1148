"""What the experiments that compare levels share: MT, diffusion weighting and iron oxide."""
