"""The rank penalties on problems that are not feeders: quadratic programs, and CVXPY problems with a rank limit."""
