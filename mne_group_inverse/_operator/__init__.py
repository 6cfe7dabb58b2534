"""From forwards and covariances to aligned, whitened, weighted gains."""
