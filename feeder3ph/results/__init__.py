"""What a solve found, as tables and in its stored form."""
