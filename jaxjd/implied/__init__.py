"""What prices imply: volatilities and distributions."""
