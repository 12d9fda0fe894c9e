"""A feeder's state from its meters, and where more meters should go."""
