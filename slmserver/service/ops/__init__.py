"""How a request reaches its op, and what each op does."""
