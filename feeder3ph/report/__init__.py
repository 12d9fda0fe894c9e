"""What people read: the terminal summary, plots and the HTML report."""
