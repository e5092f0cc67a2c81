"""What `auto` uses by default for side "both", before `interior_point`.

`power_iteration` is ``method="low-rank"`` for a square matrix. `reducible` splits a matrix into
the diagonal blocks that `block_triangular` finds, and joins their scalings.
"""
