"""The search for the scaling with the fewest CG iterations."""
