"""Mathematics on arrays. Nothing here imports MNE."""
