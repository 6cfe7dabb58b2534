"""What a method is given, what it gives back, and how it is run."""
