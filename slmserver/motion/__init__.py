"""Which atom goes where, and by what path."""
