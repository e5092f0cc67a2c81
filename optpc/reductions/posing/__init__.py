"""The end of the chain: choose the `Problem` for a reduced matrix, by its side, shape and rank.

`symmetric`, `right` and `both` make that choice. The other files have its outcomes, each a
`reduced.Reduced`. A singular matrix that is small enough goes on to `reductions.deflate`.
"""
