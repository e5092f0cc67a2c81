"""Scaling the rows of A is scaling the columns of its adjoint."""

from __future__ import annotations

from dataclasses import replace

from optpc.methods.support.run import Candidate
from optpc.reductions.chain import Chain, Reduction


class Transpose(Reduction):
    def inward(self, start: Candidate) -> Candidate:
        return replace(start, row=start.col, col=start.row, in_range=not start.in_range)

    def outward(self, answer: Candidate) -> Candidate:
        return self.inward(answer)


def take_adjoint(chain: Chain) -> Chain:
    units = chain.units and chain.units[::-1]
    return chain.then(
        Transpose(), chain.matrix.adjoint, transposed=not chain.transposed, units=units
    )
