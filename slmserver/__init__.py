"""Phase-stable holograms for moving atoms. The solver is in `slmserver.solver`."""
