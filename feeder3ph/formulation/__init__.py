"""The exact problem: a case as a quadratic program, with its objective and its named constraints."""
