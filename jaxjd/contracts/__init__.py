"""What is priced: one file for each family."""
