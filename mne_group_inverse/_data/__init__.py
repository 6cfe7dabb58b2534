"""A user's data and estimates, as the operator's subjects have them."""
