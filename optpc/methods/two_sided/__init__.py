"""What `auto` uses by default for side "both", before `interior_point`.

`square` is ``method="low-rank"``, dense or sparse. It runs `power_iteration`, takes its proofs from
`localized`, and joins the blocks of a reducible matrix by `drift`. `cheapest` serves where there
are no LU factors, and `budget` says where that is.

A dense matrix may also be tall, or need `interior_point` for some of its blocks. So `reducible`
solves those that `block_triangular` finds one at a time.
"""
