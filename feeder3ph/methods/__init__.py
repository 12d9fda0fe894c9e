"""Ways from the relaxation to a dispatch, and their verification."""
