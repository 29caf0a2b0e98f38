"""What outlasts a request, and how it is stored."""
