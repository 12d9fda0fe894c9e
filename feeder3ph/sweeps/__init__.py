"""The parts of a sweep. Importing them loads neither NumPy nor pandas, `frame` apart."""
