"""Finding faults in the data, and correcting them."""
